"""What makes a model's states or rates jump, as JAX functions of one run.

| File | Its job |
| --- | --- |
| actions.py | The states after an event, with the events that it sets off and the extinction thresholds |
| schedule.py | The times of the events that have set times |
| log_form.py | The logarithm of a jump's result, without underflow |
| surfaces.py | Finding the surfaces in the state space across which the rates jump |
| filippov.py | The rates on either side of those surfaces, and along them |
| chattering.py | Recognising a run that is held at a jump which is no such surface |
| guards.py | For the host: whether anything jumps between two points |

The kernels that use these are `integrator/hybrid_step.py` for flows and `integrator/map_step.py` for maps.
"""
