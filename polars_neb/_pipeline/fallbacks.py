"""One warning for all that a query could not do as asked."""

from collections import Counter
from collections.abc import Mapping

from polars_neb._core.errors import FallbackWarning, warn
from polars_neb._methods.interface import RuleSpec
from polars_neb._stages.fitted import Fitted


def warn_of_fallbacks(fitted: Fitted, everyone: Fitted | None = None) -> None:
    statuses = Counter(fitted.status + (everyone.status if everyone else []))
    warn_of(fitted.priors.spec, statuses, int(fitted.priors.has_unequal_sizes.sum()))


def warn_of(spec: RuleSpec, statuses: Mapping[str, int], unequal: int) -> None:
    """Given how many groups have each status, and how many have unequal sizes."""
    notes = []
    failed = {status: n for status, n in statuses.items() if status.startswith("fallback")}
    if failed:
        reasons = ", ".join(sorted(status.removeprefix("fallback: ") for status in failed))
        notes.append(
            f"the solver failed in {sum(failed.values())} group(s) ({reasons}), which got the "
            "smooth prior's or raw estimates instead; neb.fit(...).summary shows which"
        )
    if unequal and spec.bandwidth:
        notes.append(f"bandwidth has no effect in the {unequal} group(s) of unequal sizes")
    if notes:
        warn("; ".join(notes), FallbackWarning)
