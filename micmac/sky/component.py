"""The form that every part of the sky takes."""

from typing import Any, NamedTuple


class Component(NamedTuple):
    """k fields on the sky. They add vectors power vectors^T to the channels' covariance."""

    vectors: Any  # (n_channels, k): each field's SED, in CMB units; one row if all are the same
    power: Any  # (n_ell, 2, k, k): their C_ell in uK^2, for E and for B
