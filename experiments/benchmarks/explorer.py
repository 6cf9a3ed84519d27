"""How soon the explorer's map follows a slider in Chromium, and what a minute of dragging leaves behind.

    python experiments/benchmarks/explorer.py [--model sahi2024] [--seconds 60]

The delay is timed within the browser, from a slider's move to the frame after the new map's arrival. Each move comes
while the last map is still being sharpened, so it includes the cancelling of that work. If dragging left a backlog, the
map for the slider's last place would come later than that after a single move. The memory is the server's.
"""

import argparse
import os
import shutil
import statistics

import psutil
from playwright.sync_api import Page, sync_playwright
from timing import heading, row

import ecoexplore as eco

STEPS = range(70, 130, 4)  # of the slider's 200; the drag covers the same stretch
MOVES_PER_SECOND = 60  # a browser reports a drag once in each frame
SPELLS = 6  # of dragging, after each of which the memory is read
MODELS = """
const models = [...Bokeh.documents[0].all_models]
const image = models.find(model => model.name == "image")
const slider = models.find(model => model.name == `slider of ${name}`)
const status = models.find(model => model.css_classes?.includes("status"))
const relay = models.find(model => model.name == `relay of ${name}`)
"""
# Once the server has taken a move, its status names the coarsest map until that has been sent.
FOLLOW = f"""async ([name, step]) => {{ {MODELS}
    const began = performance.now()
    slider.value = step
    while (relay.taken != step || status.text.includes("16 × 16")) await new Promise(requestAnimationFrame)
    await new Promise(requestAnimationFrame)
    return (performance.now() - began) / 1000
}}"""
DRAG = f"""async ([name, seconds]) => {{ {MODELS}
    let maps = 0
    const count = () => maps++
    image.properties.data.change.connect(count)
    const began = performance.now()
    for (let move = 0; performance.now() - began < 1000 * seconds; move++) {{
        slider.value = 70 + Math.abs(move % 120 - 60)
        await new Promise(resolve => setTimeout(resolve, 1000 / {MOVES_PER_SECOND}))
    }}
    image.properties.data.change.disconnect(count)
    return maps
}}"""


def wait_until_ready(page: Page) -> None:
    page.locator(".ready").wait_for(timeout=600_000)


def measure(page: Page, name: str, seconds: float) -> None:
    """Print the delays after single moves of that parameter's slider, and then the effects of dragging it."""
    wait_until_ready(page)
    for step in STEPS:  # a kind of attractor that is met for the first time needs kernels of its own
        page.evaluate(FOLLOW, [name, step])
    wait_until_ready(page)
    delays = [page.evaluate(FOLLOW, [name, step]) for step in STEPS]
    heading("Moves", "Median delay, s", "Longest delay, s")
    row(len(STEPS), f"{statistics.median(delays):.2f}", f"{max(delays):.2f}")

    process = psutil.Process(os.getpid())
    heading("Seconds of dragging", "Maps shown in a second", "Memory, MiB", "Threads")
    row(0, "", f"{process.memory_info().rss / 2**20:.0f}", process.num_threads())
    for spell in range(1, SPELLS + 1):
        rate = page.evaluate(DRAG, [name, seconds / SPELLS]) * SPELLS / seconds
        memory = process.memory_info().rss / 2**20
        row(f"{spell * seconds / SPELLS:.0f}", f"{rate:.1f}", f"{memory:.0f}", process.num_threads())
    delay = page.evaluate(FOLLOW, [name, STEPS[-1]])
    heading("One move before the drag, s", "The same move after it, s")
    row(f"{delays[-1]:.2f}", f"{delay:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="sahi2024", help="a built-in model with a plane and a further parameter")
    parser.add_argument("--seconds", type=float, default=60, help="the length of the drag")
    arguments = parser.parse_args()
    model = eco.load_model(arguments.model)
    name = next(name for name in [*model.ranges, *model.parameters] if name not in model.plane)
    print(f"{model.name}, with the slider of {name}")
    with eco.explore(model, show=False) as explorer, sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(explorer.url)
        measure(page, name, arguments.seconds)


if __name__ == "__main__":
    main()
