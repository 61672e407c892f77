"""What the four kinds of plugin have in common."""

from typing import ClassVar

from pydantic import BaseModel, ConfigDict


class Method(BaseModel):
    """A method and its options: each field is a validated key of its table in the case file.

    The first line of the docstring and the fields' descriptions appear in ``stomsfem plugins``.
    A field of type ``Path`` is taken relative to the case file.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True)

    name: ClassVar[str]
    """Selects the method in a case file, as in ``upscaler.name = "msfem"``."""
