"""The methods. A new one is a file here, a line below and a name in `MethodName`."""

from polars_neb._methods.base import Method, RuleSpec

_QP_OPTIONS = ("bandwidth", "monotone", "bounds")


METHODS = {
    # Groups of unequal sizes have no table of counts to correct, and are fitted by "mixture".
    "auto": Method(
        "neb", options=_QP_OPTIONS, takes_unequal_sizes=True, borrows=True, batched=True
    ),
    "neb": Method("neb", options=_QP_OPTIONS, takes_unequal_sizes=True, borrows=True, batched=True),
    "mixture": Method(
        "mixture", "conjugate prior", takes_unequal_sizes=True, borrows=True, batched=True
    ),
    "neb_paper": Method("neb_paper", options=_QP_OPTIONS, batched=True),
    "npmle": Method("npmle", "every unit", takes_unequal_sizes=True),
    "conjugate": Method("conjugate", "conjugate prior", takes_unequal_sizes=True, batched=True),
    "robbins": Method("robbins"),
    "bgr": Method("bgr", "added noise", ("bandwidth",)),
    "tweedie": Method("tweedie", "normal limit", ("bandwidth",)),
    "tweedie_gauss": Method("tweedie_gauss", "normal limit"),
}


def require_unequal_sizes(spec: RuleSpec) -> None:
    """Raise unless the method can serve units of different sizes in one group."""
    if not METHODS[spec.method].takes_unequal_sizes:
        able = ", ".join(
            repr(name) for name, method in METHODS.items() if method.takes_unequal_sizes
        )
        raise ValueError(
            f"method={spec.method!r} needs the same {spec.family.sizing.option} for every "
            f"unit of a group, and these are unequal; methods that take unequal sizes: {able}"
        )
