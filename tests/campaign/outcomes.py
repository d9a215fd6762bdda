"""Sorting trials into right, loud and wrong."""

import warnings

import jax
import numpy as np
from campaign import trials
from campaign.draws import Draw

import jaxfem as fem

# A singular problem is "refused" as it should be. A well-posed one that fails or warns is "loud".
OUTCOMES = "right", "refused", "loud", "wrong"


def outcome(program, seed):
    with jax.enable_x64(program.x64), warnings.catch_warnings(record=True, action="always") as caught:
        draw = Draw(program, seed)
        try:
            error = float(getattr(trials, program.kind)(draw))
        except (fem.SolveError, trials.NotConverged) as failure:
            return seed, "refused" if draw.singular else "loud", repr(failure)
    # That sparse factors took over says nothing against their result.
    alarms = [
        str(each.message)
        for each in caught
        if each.category is UserWarning and "sparse factors solved" not in str(each.message)
    ]
    if error <= 1:
        return seed, "right", ""
    return seed, "loud" if alarms or np.isnan(error) else "wrong", f"{error:.3g} times the allowed error {alarms}"


def in_own_process(job):
    program, seeds = job
    # For the whole process, since the host's factors run on threads of their own.
    jax.config.update("jax_enable_x64", program.x64)
    return program, [outcome(program, seed) for seed in seeds]
