"""Groups of settings that check themselves, and say on one line what is wrong."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import to_jsonable_python

from rismp_torch.errors import InputError


def _no_switch(value: Any) -> Any:
    # YAML reads yes, no, on and off as switches, and pydantic would take those for 1 and 0.
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


Number = Annotated[float, BeforeValidator(_no_switch)]
Whole = Annotated[int, BeforeValidator(_no_switch), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_no_switch), Field(ge=1)]
Decibels = Annotated[Number, Field(ge=-200, le=200)]


class Group(BaseModel):
    """Settings that cannot be changed, take no unknown key and no NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Return the default of each key that has one."""
        return {
            key: to_jsonable_python(field.default, fallback=repr)
            for key, field in cls.model_fields.items()
            if not field.is_required()
        }

    @classmethod
    def checked(cls, values: Mapping[str, Any], prefix: str = "") -> Self:
        """Return the group for ``values``, or raise an `InputError` that names the first bad key after ``prefix``."""
        try:
            return cls.model_validate(values)
        except ValidationError as failure:
            error = failure.errors()[0]
        if isinstance(cause := error.get("ctx", {}).get("error"), InputError):
            raise cause
        key = prefix + ".".join(map(str, error["loc"]))
        if error["type"] == "extra_forbidden":
            raise InputError(f"unknown key {key}")
        if error["type"] == "missing":
            raise InputError(f"{key} is missing")
        reason = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
        raise InputError(f"{key} {reason}, not {error['input']!r}")
