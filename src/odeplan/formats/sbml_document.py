"""From a file to libSBML's model, which is refused by name if it uses what odeplan cannot honour."""

from pathlib import Path
from typing import Any, NoReturn
from xml.parsers import expat

from odeplan.errors import DataError, warn
from odeplan.formats.extra import content_of, library
from odeplan.formats.mathml import unsupported

_DEEPEST = 200  # levels of XML, beyond which libSBML's recursion may crash
_HARMLESS = ("layout", "render", "groups", "l3v2extendedmath")


def document_of(path: Any) -> Any:
    """The document, which owns its model and must be kept for as long as that is used."""
    libsbml, content = library("libsbml"), content_of(path)
    name, text = Path(path).name, _checked(content, Path(path).name)
    document = libsbml.readSBMLFromString(text)
    packages = [document.getPlugin(k).getPackageName() for k in range(document.getNumPlugins())]
    packages += [document.getUnknownPackagePrefix(k) for k in range(document.getNumUnknownPackages())]
    if used := [each for each in packages if each not in _HARMLESS]:
        raise unsupported(f"the package {used[0]}")
    errors = [document.getError(k) for k in range(document.getNumErrors())]
    if document.getModel() is None or (errors := [each for each in errors if each.isError() or each.isFatal()]):
        cause = f"in line {errors[0].getLine()}, {errors[0].getShortMessage()}" if errors else "it has no model"
        raise DataError(f"{name} is not valid SBML: {cause}. Correct it, or export it again.")
    model = document.getModel()
    events = [each for each in model.getListOfEvents() if each.isSetTrigger() and each.getTrigger().isSetMath()]
    features = {
        "an algebraic rule": any(each.isAlgebraic() for each in model.getListOfRules()),
        "a fast reaction": any(each.isSetFast() and each.getFast() for each in model.getListOfReactions()),
        "an event with a delay": any(each.isSetDelay() and each.getDelay().isSetMath() for each in events),
        "an event with a priority": len(events) > 1 and any(each.isSetPriority() for each in events),
    }
    if any(features.values()):
        raise unsupported(" and ".join(what for what, used in features.items() if used))
    if model.getNumConstraints():
        warn(f"{name} has constraints, which do not change its solution and are not checked. State them in od.Problem.")
    return document


def _checked(content: bytes, name: str) -> str:
    """The text of well-formed XML that declares no entities, by which it could read other files or swell."""
    parser, depth, encoding = expat.ParserCreate(), 0, ["utf-8-sig"]

    def refuse(cause: str) -> NoReturn:
        raise DataError(f"{name} is not read as SBML: {cause}. Export it again as plain SBML.")

    def nest(change: int) -> None:
        nonlocal depth
        if (depth := depth + change) > _DEEPEST:
            refuse(f"its elements are nested over {_DEEPEST} deep")

    parser.StartDoctypeDeclHandler = lambda *_: refuse("it has a DOCTYPE")
    parser.StartElementHandler, parser.EndElementHandler = lambda *_: nest(1), lambda *_: nest(-1)
    parser.XmlDeclHandler = lambda version, stated, _: encoding.extend(
        [stated] if stated is not None and "8859" in stated else []
    )
    try:
        parser.Parse(content, True)
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else encoding[-1])
    except (expat.ExpatError, LookupError, ValueError) as error:
        refuse(f"it is not well-formed XML ({error})")
    return '<?xml version="1.0" encoding="UTF-8"?>' + (text.partition("?>")[2] if text.startswith("<?xml") else text)
