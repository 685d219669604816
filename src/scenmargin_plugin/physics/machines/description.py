"""The TOML file that describes a machine, and what the other kinds of file say of the same."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, field_validator

from ...text.files import located, read_toml
from ...text.messages import explained
from .base import Delivery

SourceDistance = Annotated[float, Field(ge=1000, le=100_000, strict=True)]


class Description(Delivery):
    """docs/machines.md explains each field."""

    name: str | None = Field(default=None, min_length=1, max_length=64)
    beam_model: Path
    depth_doses: Path | None = None
    model_plane_mm: float | None = Field(default=None, ge=0, le=5000, strict=True)
    source_mm: tuple[SourceDistance, SourceDistance] | None = None

    @field_validator("source_mm", mode="before")
    @classmethod
    def _for_both_axes(cls, given: Any) -> Any:
        return (given, given) if isinstance(given, int | float) else given

    @classmethod
    def read(cls, path: Path) -> "Description":
        """Any other file than TOML stands for a description that names only that file."""
        if path.suffix.lower() != ".toml":
            return cls(beam_model=path)
        with explained(str(path)):
            description = cls.model_validate(read_toml(path))
        files = {key: getattr(description, key) for key in ("beam_model", "depth_doses")}
        return description.model_copy(
            update={k: located(path.parent, f) for k, f in files.items() if f}
        )

    def over(self, **defaults: Any) -> "Description":
        """Return the description with what its beam model's own file says of the rest."""
        with explained(str(self.beam_model)):
            return Description(**defaults | self.model_dump(exclude_unset=True))

    @property
    def delivery(self) -> Delivery:
        return Delivery(**self.model_dump(include=set(Delivery.model_fields)))
