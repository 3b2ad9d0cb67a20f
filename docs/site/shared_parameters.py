"""Give each parameter its own type and default, where a docstring describes several in one entry.

For an entry such as ``cv, tol, seed``, griffe gives all of them those of the first. A parameter
that is listed without a description gets a warning, which fails the build.
"""

import logging

import griffe

logger = logging.getLogger(__name__)


class SharedParameters(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        _take_from_signature(func)

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        _take_from_signature(cls)


def _take_from_signature(documented: griffe.Function | griffe.Class) -> None:
    if documented.docstring is None:
        return
    parameters = documented.parameters
    for section in documented.docstring.parsed:
        if section.kind is not griffe.DocstringSectionKind.parameters:
            continue
        for described in section.value:
            if not described.description:
                logger.warning("%s does not explain %s", documented.path, described.name)
            if described.name not in parameters:
                continue
            declared = parameters[described.name]
            described.default = declared.default
            # A type that the docstring states itself stays.
            if any(described.annotation is other.annotation for other in parameters):
                described.annotation = declared.annotation
