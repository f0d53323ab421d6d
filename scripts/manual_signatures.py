"""An extension of Griffe, named in mkdocs.yml, that keeps private fields out of the API page's signatures."""

from typing import Any

import griffe


class PublicSignatures(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        init = cls.members.get("__init__")
        if isinstance(init, griffe.Function):
            init.parameters = griffe.Parameters(*(p for p in init.parameters if not p.name.startswith("_")))
