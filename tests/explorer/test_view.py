"""What survives an edit of the model's file, and the script that makes a view's model again."""

import numpy as np

import ecoexplore as eco
from ecoexplore.explorer.saved_figure import figure_script
from ecoexplore.explorer.view import Measure, carried_over, first_view
from ecoexplore.explorer.watched_model import WatchedModel

OLD = eco.from_equations("x' = a - b*x + c*d", parameters={"a": 1, "b": 2, "c": 3, "d": 4}, initial={"x": 1})


def test_an_edited_value_overrules_its_slider_and_the_other_sliders_stay():
    view = first_view(OLD, {})._replace(moved=(("c", 5.0), ("d", 6.0)), cell=(1.0, 2.0))
    assert carried_over(view, OLD, OLD.with_parameters(c=9), {}) == view._replace(moved=(("d", 6.0),))


def test_names_that_an_edit_removes_leave_the_view():
    new = eco.from_equations("y' = a - e*y", parameters={"a": 1, "e": 2}, initial={"y": 1})
    view = first_view(OLD, {})._replace(moved=(("c", 5.0),), cell=(1.0, 2.0), measure=Measure("average", "x"))
    assert carried_over(view, OLD, new, {}) == first_view(new, {})


def test_the_script_repeats_what_the_options_and_the_sliders_did_to_the_model():
    original = eco.load_model("stochastic_sis")
    state = original.states[0]
    *_, name = original.parameters
    loaded = WatchedModel("stochastic_sis", lambda model: model.without_noise().with_parameters({name: 0.125})).current
    view = first_view(loaded.model, {})._replace(moved=((state, 0.25),))
    made = {}
    exec(figure_script(loaded, view, {}, "png", has_curves=False).partition("result =")[0], made)
    assert made["model"].noise is None
    assert (made["model"].parameters[name], made["model"].initial[0]) == (0.125, 0.25)
    np.testing.assert_equal(made["grid"], view.grid(view.resolution))
