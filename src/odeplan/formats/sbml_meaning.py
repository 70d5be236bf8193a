"""What an SBML model means: which ids are states, parameters and outputs, and each one's value and rate."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import casadi as ca

from odeplan.errors import ModelError, suggest
from odeplan.formats.mathml import Formulas, unsupported


class Layout:
    """The parts of a model by id, and the role of each.

    A species is a state under its own id, unless it is a concentration whose compartment can change:
    then its amount is.

    Attributes:
        plain: The compartments, parameters and stoichiometries, with the value that each is declared with, if any.
        states: For each id that is integrated or that events set, the name of its state.
    """

    def __init__(self, document: Any, inputs: Collection[str]) -> None:
        self.document, self.inputs = document, tuple(inputs)
        self.model = model = document.getModel()
        self.species = {each.getId(): each for each in model.getListOfSpecies()}
        self.reactions = {each.getId(): each for each in model.getListOfReactions()}
        rules = [each for each in model.getListOfRules() if each.isSetMath()]
        self.assigned = {each.getVariable(): each.getMath() for each in rules if each.isAssignment()}
        self.rates = {each.getVariable(): each.getMath() for each in rules if each.isRate()}
        self.initial = {
            each.getSymbol(): each.getMath() for each in model.getListOfInitialAssignments() if each.isSetMath()
        }
        self.events = [
            each for each in model.getListOfEvents() if each.isSetTrigger() and each.getTrigger().isSetMath()
        ]
        self.plain: dict[str, float | None] = {
            each.getId(): each.getSize() if each.isSetSize() else 1.0 for each in model.getListOfCompartments()
        }
        self.plain |= {
            each.getId(): each.getValue() if each.isSetValue() else None for each in model.getListOfParameters()
        }
        self.local: dict[str, dict[str, str]] = defaultdict(dict)
        for reaction in self.reactions.values():
            self.plain |= {each.getId(): _stoichiometry(each) for each, _ in references(reaction) if each.isSetId()}
        for name, reaction in self.reactions.items():
            law = reaction.getKineticLaw()
            for each in [law.getParameter(k) for k in range(law.getNumParameters())] if law else ():
                self.local[name][each.getId()] = own = self.unused(f"{name}_{each.getId()}")
                self.plain[own] = each.getValue() if each.isSetValue() else None
        moved = {*self.rates, *(name for event in self.events for name in assignments(event))}
        for name in (*moved, *self.assigned, *self.initial):
            if name not in self.plain and name not in self.species:
                raise ModelError(
                    f"A rule, event or initial assignment sets {name!r}, which the model lacks. Correct the file."
                )
        for name in self.inputs:
            if name not in self.plain and name not in self.species:
                raise ModelError(
                    f"inputs has {name!r}, which is no id of the model. {suggest(name, [*self.plain, *self.species])}"
                )
        self.changing, given = {*moved, *self.assigned, *self.inputs}, {*self.assigned, *self.inputs}
        self.states = {
            name: f"{name}_amount" if self._by_amount(name) else name for name in self.species if name not in given
        }
        self.states |= {name: name for name in self.plain if name in moved and name not in given}
        valued = [name for name, value in self.plain.items() if value is not None or name in self.initial]
        self.params = [name for name in valued if name not in self.changing]

    def unused(self, name: str) -> str:
        """`name`, or else one like it that is no id of the model."""
        return self.unused(f"{name}_") if name in self.plain or name in self.species or name in self.reactions else name

    def is_amount(self, name: str) -> bool:
        """Whether a species' id stands for its amount, and not its concentration."""
        species = self.species[name]
        home = self.model.getCompartment(species.getCompartment())
        if home is None:
            raise ModelError(f"The species {name!r} is in a compartment that the model lacks. Correct the file.")
        return species.getHasOnlySubstanceUnits() or home.getSpatialDimensionsAsDouble() == 0

    def _by_amount(self, name: str) -> bool:
        return (
            not self.is_amount(name) and name not in self.rates and self.species[name].getCompartment() in self.changing
        )


def references(reaction: Any) -> Iterator[tuple[Any, int]]:
    """Each reactant with the sign -1, and each product with 1."""
    yield from ((each, -1) for each in reaction.getListOfReactants())
    yield from ((each, 1) for each in reaction.getListOfProducts())


def assignments(event: Any) -> dict[str, Any]:
    return {each.getVariable(): each.getMath() for each in event.getListOfEventAssignments() if each.isSetMath()}


def _stoichiometry(reference: Any) -> float | None:
    return reference.getStoichiometry() if reference.isSetStoichiometry() or reference.getLevel() < 3 else None


class Values:
    """Each id's value at the time `t`, as an expression. Those in `given` are as given, and states go by their names.

    At the `start`, what is not given follows from the initial assignments and the declared values.
    """

    def __init__(self, layout: Layout, t: Any, given: Mapping[str, ca.SX], *, start: bool = False) -> None:
        self.layout, self.start, self.known, self.pending = layout, start, dict(given), list[str]()
        self.formula: Callable[..., ca.SX] = Formulas(layout.model, t, self.__getitem__)

    def __getitem__(self, name: str) -> ca.SX:
        if name not in self.known:
            if name in self.pending:
                raise ModelError(f"The value of {name!r} is defined through itself. Correct the file's rules.")
            self.pending.append(name)
            self.known[name] = ca.SX(self._value(name))
            self.pending.pop()
        return self.known[name]

    def _value(self, name: str) -> Any:
        layout = self.layout
        if name in layout.assigned or (self.start and name in layout.initial):
            return self.formula(layout.assigned.get(name) or layout.initial[name])
        if name in layout.reactions:
            law = layout.reactions[name].getKineticLaw()
            if law is None or not law.isSetMath():
                raise unsupported(f"a reaction without a kinetic law ({name})")
            return self.formula(law.getMath(), {own: self[each] for own, each in layout.local[name].items()})
        if name in layout.species and not self.start:
            return self.known[layout.states[name]] / self.size(name)
        if (species := layout.species.get(name)) is not None and species.isSetInitialAmount():
            return species.getInitialAmount() / (1 if layout.is_amount(name) else self.size(name))
        if species is not None and species.isSetInitialConcentration():
            return species.getInitialConcentration() * (self.size(name) if layout.is_amount(name) else 1)
        if (value := layout.plain.get(name)) is None:
            raise ModelError(f"The model uses {name!r}, but gives it no value. Give it one in the file.")
        return value

    def size(self, species: str) -> ca.SX:
        return self[self.layout.species[species].getCompartment()]

    def amount(self, species: str) -> ca.SX:
        return self[species] * (1 if self.layout.is_amount(species) else self.size(species))

    def as_state(self, name: str, value: ca.SX) -> ca.SX:
        """An id's `value` in the terms of its state."""
        return value if self.layout.states[name] == name else value * self.size(name)

    def derivatives(self) -> dict[str, ca.SX]:
        """By the name of each state."""
        layout, flows = self.layout, defaultdict[str, Any](float)
        for name, reaction in layout.reactions.items():
            for reference, sign in references(reaction):
                if (species := layout.species.get(reference.getSpecies())) is None:
                    raise ModelError(f"The reaction {name!r} has a species that the model lacks. Correct the file.")
                if not species.getBoundaryCondition() and not species.getConstant():
                    factor = species.getConversionFactor() or layout.model.getConversionFactor()
                    flows[species.getId()] += (
                        sign * self._count(reference) * self[name] * (self[factor] if factor else 1)
                    )
        found = {}
        for name, state in layout.states.items():
            per_size = name in flows and state == name and not layout.is_amount(name)
            found[state] = (
                self.formula(layout.rates[name])
                if name in layout.rates
                else flows[name] / (self.size(name) if per_size else 1)
            )
        return found

    def _count(self, reference: Any) -> Any:
        if reference.isSetStoichiometryMath():
            return self.formula(reference.getStoichiometryMath().getMath())
        if reference.isSetId():
            return self[reference.getId()]
        if (count := _stoichiometry(reference)) is None:
            raise ModelError(f"A reaction gives {reference.getSpecies()!r} no stoichiometry. Give it one in the file.")
        return count

    def jumps(self, events: list[Any]) -> dict[str, ca.SX]:
        """The new value of each state that `events` set together. A compartment that changes keeps its amounts."""
        layout = self.layout
        new = {
            name: self.formula(each)
            for event in events
            for name, each in assignments(event).items()
            if name in layout.states
        }
        found = {layout.states[name]: self.as_state(name, value) for name, value in new.items()}
        for name, species in layout.species.items():
            if species.getCompartment() in new and name in layout.states and not layout.is_amount(name):
                if name in new:
                    raise unsupported(f"an event that sets both a compartment and the concentration {name} in it")
                if layout.states[name] == name:
                    found[name] = self.amount(name) / new[species.getCompartment()]
        return found
