"""Where the members of an operator compute."""

from collections.abc import Iterator

from ..core.arrays import Place
from .base import Operator


def innermost_members(operator: Operator) -> Iterator[Operator]:
    """The operators that `operator` is made of, and that are not made of others themselves."""
    return (member for member, _ in _members_as_run(operator, stores_weights=False))


def own_gpu(operator: Operator) -> Place | None:
    """The GPU that holds the geometry of a wrapped projector, if one does."""
    places = (member._own_place() for member in innermost_members(operator))
    return next((place for place in places if place is not None and place.is_gpu), None)


def why_not_on_gpu(operator: Operator, place: Place, *, stores_weights: bool = False) -> str | None:
    """Why arrays on this GPU would have to leave it on their way through `operator`, or None if they stay.

    With `stores_weights`, the answer is for `operator.for_many_frames()`, which is not built for it.
    """
    members = (member for member, is_stored in _members_as_run(operator, stores_weights) if not is_stored)
    return next(filter(None, (member._why_not_on_gpu(place) for member in members)), None)


def who_computes(operator: Operator, place: Place, *, stores_weights: bool = False) -> str:
    """Who projects arrays of `place` and where, for the record of a run."""
    accounts: list[str | None] = []
    for member, is_stored in _members_as_run(operator, stores_weights):
        if is_stored:
            accounts.append(f"on {place.name}, by a sparse matrix of the weights of {member.provider}")
        else:
            accounts.append(member._account(place))
    known = dict.fromkeys(account for account in accounts if account is not None)
    return "; ".join(known) or f"on {place.name}"


def _members_as_run(operator: Operator, stores_weights: bool) -> Iterator[tuple[Operator, bool]]:
    """Each innermost member, and whether a sparse matrix takes its place."""
    members = operator._members()
    if not members:
        yield operator, stores_weights and operator._stores_weights() and operator.weights_to_store() > 0
    for member in members:
        yield from _members_as_run(member, stores_weights and operator._stores_weights())
