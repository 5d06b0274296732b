"""The kinds of response. A new one is a file here, and an entry in ``FAMILIES``."""

from collections.abc import Mapping
from typing import Any

from fdxr._families.binomial import Binomial
from fdxr._families.cox import Cox
from fdxr._families.curve import Curve
from fdxr._families.gaussian import Gaussian
from fdxr._families.multinomial import Multinomial
from fdxr._families.poisson import Poisson
from fdxr._families.protocol import Family

FAMILIES: dict[str, Family] = {
    each.name: each
    for each in (Gaussian(), Binomial(), Multinomial(), Poisson(), Cox(), Curve())
}


def family_of(attrs: Mapping[Any, Any]) -> Family:
    """The family of a model or of its predictions, from their attributes."""
    # Older models of apls and fcs record nothing, and older predictions only an event.
    name = attrs.get("family", "binomial" if "event" in attrs else "gaussian")
    if not isinstance(name, str) or name not in FAMILIES:
        raise ValueError(
            f"This model has family={name!r}, which this release of fdxr does not "
            "know. Upgrade fdxr to use it."
        )
    return FAMILIES[name]
