"""What this reader needs of a file's schema. The order of fields is free, and fields that it does not need are skipped.

A need is a path of field names. Each `[]` is a dimension, `[3]` one of that length, and `[*]` any number of them.
A field with `?` may be optional, or missing from the schema.
"""

import re
from collections.abc import Callable

from .schema import Choice, Node, Raw, Record, Repeated, Text, Varint, unknown_layout

EVENTS = "EventTimeBlock"
DEAD_TIME = "DeadTimeTimeBlock"
BED = "BedMovementTimeBlock"
GANTRY = "GantryMovementTimeBlock"
UNUSED_BLOCKS = ("ExternalSignalTimeBlock", "SinglesHistogramTimeBlock")

_IS: dict[str, Callable[[Node], bool]] = {
    "real numbers": lambda node: isinstance(node, Raw) and node.dtype in ("<f4", "<f8"),
    "whole numbers": lambda node: isinstance(node, Varint),
    "unsigned numbers": lambda node: node == Varint(is_signed=False),
    "text": lambda node: isinstance(node, Text),
}
_MODULES = "scanner.scannerGeometry.replicatedModules[]"
_EFFICIENCIES = "scanner.detectionEfficiencies"
_TRACERS = "exam?.radiopharmaceuticals?[]"
_OF_HEADER = {
    "scanner.modelName": "text",
    f"{_MODULES}.transforms[].matrix[3][4]": "real numbers",
    f"{_MODULES}.object.detectingElements.transforms[].matrix[3][4]": "real numbers",
    f"{_MODULES}.object.detectingElements.object.shape.corners[8].c[3]": "real numbers",
    "scanner.gantryAlignment?.matrix[3][4]": "real numbers",
    "scanner.tofBinEdges[][].edges[]": "real numbers",
    "scanner.tofResolution[][]": "real numbers",
    "scanner.eventEnergyBinEdges[].edges[]": "real numbers",
    "scanner.energyResolutionAt511[]": "real numbers",
    f"{_EFFICIENCIES}.calibrationFactor?": "real numbers",
    f"{_EFFICIENCIES}.detectionBinEfficiencies?[][]": "real numbers",
    f"{_EFFICIENCIES}.modulePairSGIDLUT?[][][][]": "whole numbers",
    f"{_EFFICIENCIES}.modulePairEfficienciesVectors?[][][].values[][]": "real numbers",
    f"{_EFFICIENCIES}.modulePairEfficienciesVectors?[][][].sgid": "whole numbers",
}
_OF_EXAM = {
    "exam?.institution?.name?": "text",
    "exam?.startOfAcquisition?": "whole numbers",
    "exam?.subject?.name?": "text",
    "exam?.subject?.id?": "text",
    "exam?.patient?.patientID?": "text",
    "exam?.patient?.patientsWeight?": "real numbers",
    f"{_TRACERS}.radiopharmaceuticalStartDateTime?": "whole numbers",
    f"{_TRACERS}.radionuclideTotalDose?": "real numbers",
    f"{_TRACERS}.radiopharmaceuticalCodeSequence?.codeMeaning?": "text",
    f"{_TRACERS}.radionuclideCodeSequence?.codeMeaning?": "text",
    f"{_TRACERS}.radionuclideCodeSequence?.codeValue?": "text",
}
_INTERVAL = {"timeInterval.start": "unsigned numbers", "timeInterval.stop": "unsigned numbers"}
_OF_BLOCKS = {
    EVENTS: {
        "promptEvents[][][].detectionBins[2]": "unsigned numbers",
        "promptEvents[][][].tofIdx": "unsigned numbers",
        "delayedEvents?[][][].detectionBins[2]": "unsigned numbers",
        "delayedEvents?[][][].tofIdx": "unsigned numbers",
    },
    DEAD_TIME: {
        "aliveTimeFractions.singlesAliveTimeFractions[][]": "real numbers",
        "aliveTimeFractions.moduleCoincidenceAliveTimeFractions?[][][][]": "real numbers",
        "aliveTimeFractions.modulePairAliveTimeFractions?[][][*]": "real numbers",
    },
    BED: {"transform.matrix[3][4]": "real numbers"},
    GANTRY: {"transform?.matrix[3][4]": "real numbers", "transforms?[].matrix[3][4]": "real numbers"},
}
# A new field in these records would change what the known ones mean, so only text can be skipped.
_CLOSED = (
    _EFFICIENCIES,
    f"{_EFFICIENCIES}.modulePairEfficienciesVectors?[][][]",
    "promptEvents[][][]",
    "delayedEvents?[][][]",
    "aliveTimeFractions",
)


def check_layout(header: Node, block: Node) -> Choice:
    """Refuse a schema that lacks what this reader needs, and name the field. Returns the checked `block`."""
    _check_needs("header", header, _OF_HEADER)
    if not isinstance(block, Choice) or EVENTS not in block.names or len(set(block.names)) < len(block.names):
        raise unknown_layout(f"its time blocks are no choice of an {EVENTS} and others")
    for name, case in zip(block.names, block.cases, strict=True):
        if name in _OF_BLOCKS:
            _check_needs(name, case, _INTERVAL | _OF_BLOCKS[name])
    return block


def check_exam(header: Node) -> None:
    """Refuse a schema whose facts on the tracer and the times have another form. The image does not need them."""
    _check_needs("header", header, _OF_EXAM)


def _check_needs(root: str, node: Node | None, needs: dict[str, str]) -> None:
    for path, kind in needs.items():
        leaf = _follow(root, node, path)
        if leaf is not None and not _IS[kind](leaf):
            raise unknown_layout(f"{_plain(root, path)} does not hold {kind}")
    for path in _CLOSED:
        known = {_plain("", need.removeprefix(path)).split(".")[2] for need in needs if need.startswith(f"{path}.")}
        record = _follow(root, node, path) if known else None
        fields = record.fields if isinstance(record, Record) else {}
        if others := {name for name in fields.keys() - known if without_optional(fields[name]) != Text()}:
            raise unknown_layout(f"{_plain(root, path)} has the new field {min(others)!r:.60}")


def _follow(root: str, node: Node | None, path: str) -> Node | None:
    """The type at the end of `path`, or None if a field on the way is missing and may be."""
    where = root
    for part in path.split("."):
        name = re.split(r"[?\[]", part)[0]
        if not isinstance(node, Record):
            raise unknown_layout(f"{where} is not a record")
        if name not in node.fields:
            if "?" in part:
                return None
            raise unknown_layout(f"{where} has no field {name}")
        where += f".{name}"
        node = node.fields[name]
        if "?" in part:
            node = without_optional(node)
        node = _items(where, node, re.findall(r"\[(.?)\]", part))
    return node


def without_optional(node: Node) -> Node:
    """The type of an optional value where it is present. Other types stay as they are."""
    if isinstance(node, Choice) and len(node.cases) == 2 and node.cases[0] is None:
        return node.cases[1] or node
    return node


def _items(where: str, node: Node, dimensions: list[str]) -> Node:
    while dimensions and dimensions != ["*"]:
        rank = (node.rank or 0) if isinstance(node, Repeated) else 0
        if not isinstance(node, Repeated) or not 0 < rank <= len(dimensions):
            raise unknown_layout(f"{where} has other dimensions")
        lengths = [str(length) for length in node.shape] if node.shape else [""] * rank
        is_table_of_records = rank > 1 and not isinstance(node.items, Raw | Varint)
        if lengths != dimensions[:rank] or is_table_of_records:
            raise unknown_layout(f"{where} has other dimensions")
        node = node.items
        dimensions = dimensions[rank:]
    while dimensions and isinstance(node, Repeated):
        node = node.items
    return node


def _plain(root: str, path: str) -> str:
    return root + "." + re.sub(r"\?|\[.?\]", "", path)
