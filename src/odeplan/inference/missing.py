"""A NaN among observed values is a missing measurement, where PyMC would make an unknown of it."""

import pymc as pm
from pytensor.graph.traversal import ancestors


def without_missing(model: pm.Model) -> pm.Model:
    """A view of `model` without the variables that impute each NaN, unless the rest of the model depends on them."""
    stems = [rv.name.removesuffix("_observed") for rv in model.observed_RVs]
    imputed = {model[f"{each}_unobserved"] for each in stems if {each, f"{each}_unobserved"} <= model.named_vars.keys()}
    if not imputed:
        return model
    readers = [*model.observed_RVs, *model.potentials, *(each for rv in model.free_RVs for each in rv.owner.inputs)]
    gone = imputed.difference(ancestors(readers))
    view = object.__new__(type(model))
    view.__dict__.update({name: each for name, each in vars(model).items() if name != "_cache"})
    view.free_RVs = [rv for rv in model.free_RVs if rv not in gone]
    view.deterministics = [each for each in model.deterministics if gone.isdisjoint(ancestors([each]))]
    return view
