"""The codes that say why a run has stopped, and why it cannot be continued."""

import enum


class Stop:
    """Why a kernel has stopped stepping a run. The host decides whether the run goes on.

    The codes are plain integers, because NumPy takes five times as long to compare an array with a member of an enum.
    """

    RUNNING = 0
    ARRIVED = 1  # The run has reached its end, or its observer has ended it.
    PAUSED = 2  # It has taken the steps that it was allowed.
    STUCK = 3  # Even the shortest step was rejected.
    DEEP = 4  # A state has become so small that the run needs log coordinates.
    HUGE = 5  # A state has become too large to hold.
    # The rest can only come from a jump.
    NEGATIVE = 6  # It would make a positive state negative.
    UNDEFINED = 7  # It would make a state NaN.
    PILED_UP = 8  # Events follow each other ever faster.
    UNUSABLE_TIME = 9  # The set time of an event is not finite, or lies outside the period.
    CHATTERS = 10  # Crossings of a switching surface follow each other ever faster.


class Fault(enum.IntEnum):
    """Why a run cannot be continued.

    Results record each as the `Status` with the same name (attractors/labels.py). NONE has the smallest code, so the
    maximum over several lanes is a fault if any of them has one.
    """

    NONE = 1
    OUT_OF_BUDGET = 2
    NOT_FINITE = 3
    LEFT_DOMAIN = 4
    STEP_TOO_SMALL = 5
    OVERFLOW = 6
    EVENTS_PILE_UP = 8
    EVENT_OUTSIDE_PERIOD = 9
    CHATTERS_AT_SWITCH = 10


# No recovery is possible after these.
FAULT_OF_STOP = {
    Stop.HUGE: Fault.OVERFLOW,
    Stop.NEGATIVE: Fault.LEFT_DOMAIN,
    Stop.UNDEFINED: Fault.NOT_FINITE,
    Stop.PILED_UP: Fault.EVENTS_PILE_UP,
    Stop.UNUSABLE_TIME: Fault.EVENT_OUTSIDE_PERIOD,
    Stop.CHATTERS: Fault.CHATTERS_AT_SWITCH,
}
