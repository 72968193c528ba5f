"""The kinds of value that a study file's keys take. Policies and outcome types declare their own keys with them."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

Number = Annotated[float, Field(gt=-1e100, lt=1e100)]
Positive = Annotated[float, Field(gt=0, lt=1e100)]
Spread = Annotated[float, Field(ge=0, lt=1e100)]
Proportion = Annotated[float, Field(gt=0, lt=1)]
Share = Annotated[float, Field(ge=0, lt=1)]
Correlation = Annotated[float, Field(gt=-1, lt=1)]


@dataclass(frozen=True)
class Question:
    """How a form asks for a key, as in `Annotated[Positive, Question("Temperature")]`."""

    label: str
    hint: str = ""
    default: str = ""
    """What an empty field means, in words. By default, the parameter's own default."""
    choices: tuple[str, ...] = ()
    """The words for each value of a `Literal`, in its order."""
    rare: bool = True
    """Whether it is folded away."""
