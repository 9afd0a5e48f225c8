"""`shrink`: each row's estimate."""

from dataclasses import dataclass
from typing import ClassVar

from polars_neb._core.arrays import Floats
from polars_neb._posterior.posterior import Posterior
from polars_neb._questions.question import Question
from polars_neb._stages.stage import Use


@dataclass(frozen=True)
class Shrunk(Question):
    SUFFIX: ClassVar[str] = "shrunk"
    USES: ClassVar[tuple[Use, ...]] = ()

    @property
    def fields(self) -> tuple[str, ...]:
        return ("estimate",)

    def read(self, posterior: Posterior) -> Floats:
        return posterior.estimate[None]
