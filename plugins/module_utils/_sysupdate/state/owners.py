"""What belongs to the host's other components, and so is not this one's to change or remove.

As between two transfers, a name belongs to the pattern that explains more of it, and then to the one that is on.
"""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from ..._errors import ErrorCode, FleetError
from ..._formats.patterns import claim_rank, match_first
from ..._system.files.root import Root
from ..definitions.catalog import Catalog
from ..definitions.schema import ResourceType
from ..definitions.transfer import Transfer
from .instance import Instance, State
from .locations import locate_directory, locate_disk
from .names import intended_name
from .targets.interface import Target

_Rank = tuple[int, bool]


def claim_title(component: str | None, transfer: Transfer) -> str:
    return f"{f'the component {component}' if component else 'the OS'} ({transfer.name})"


def conflict(one: str, other: str, what: str) -> FleetError:
    return FleetError(
        ErrorCode.COMPONENT_CONFLICT,
        f"{one} and {other} both claim {what}",
        hint="Remove one of them, turn it off with sysupdate_components, or give each names of its own.",
    )


@dataclass(frozen=True)
class Claim:
    """A transfer of some component. Its target is never read, and is located only when that matters."""

    root: Root
    component: str | None
    transfer: Transfer
    is_on: bool

    @property
    def title(self) -> str:
        return claim_title(self.component, self.transfer)

    @functools.cached_property
    def location(self) -> str | None:
        target = self.transfer.target
        with contextlib.suppress(FleetError, OSError):
            return (locate_disk if target.type is ResourceType.PARTITION else locate_directory)(self.root, target)
        return None

    @functools.cached_property
    def link(self) -> str | None:
        name = self.transfer.target.current_symlink
        if not (name and self.is_on and self.location):
            return None
        return self.root.resolve(os.path.join(self.root.inside(self.location), name), follow=False)

    def rank(self, target: Target, name: str) -> _Rank | None:
        """How well it explains a name in another transfer's target. Lower is better, and None is not at all."""
        definition = self.transfer.target
        if definition.partition_type_name != target.definition.partition_type_name or not self.location:
            return None
        path, top = f"{target.location}/{name}", f"{self.location.rstrip('/')}/"
        fields = match_first(definition.match_pattern, path.removeprefix(top)) if path.startswith(top) else None
        return (claim_rank(fields.version), not self.is_on) if fields else None

    def lies_in(self, path: str) -> bool:
        return any(f"{place}/".startswith(f"{path}/") for place in (self.location, self.link) if place)


def read_claims(catalog: Catalog, components: Sequence[str | None]) -> list[Claim]:
    """A component whose files cannot be read cannot be updated either, and must not stop the others."""
    claims = []
    for component in components:
        with contextlib.suppress(FleetError, OSError):
            sibling = catalog.sibling(component)
            transfers, is_on = sibling.readable_transfers(), True
            with contextlib.suppress(FleetError):
                is_on = sibling.own_component.enabled
            claims += [Claim(catalog.machine.root, component, one, is_on and one.enabled) for one in transfers]
    return claims


class Owners:
    """Definitions that a task brings `stand_in` for some of the host's, so an equal claim is taken for their own."""

    def __init__(self, catalog: Catalog, claims: Sequence[Claim] | None, *, stand_in: bool) -> None:
        if claims is None:
            claims = read_claims(catalog, [one for one in (None, *catalog.components()) if one != catalog.component])
        self._claims = [claim for claim in claims if claim.component != catalog.component]
        self._component = catalog.component
        self._is_on = catalog.own_component.enabled
        self._stand_in = stand_in

    def own_part(self, target: Target) -> Target:
        """Without what is another's, and with a mark on what is another's too."""
        if not self._claims:
            return target
        target = replace(target, instances=tuple(self._own_instances(target)))
        link = target.link
        if link and link.destination and os.path.lexists(link.destination) and not target.linked():
            holders = (claim.title for claim in self._claims if claim.link == link.path and not self._stand_in)
            target = replace(target, link=replace(link, held_by=next(holders, None)))
        return target

    def require_own(self, target: Target, name: str) -> None:
        """Before a new instance is given this name."""
        path = os.path.join(target.location, name)
        rivals = [claim for claim, is_better in self._rivals(target, name)]
        if rivals := rivals or [claim for claim in self._claims if claim.link == path]:
            raise conflict(
                claim_title(self._component, target.transfer), rivals[0].title, f"{name} in {target.location}"
            )

    def _own_instances(self, target: Target) -> Iterator[Instance]:
        for instance in target.instances:
            name = intended_name(instance.name) if instance.state is State.LEFTOVER else instance.name
            rivals = self._rivals(target, name)
            if not any(is_better for claim, is_better in rivals):
                sharers = [claim for claim, is_better in rivals]
                sharers += [claim for claim in self._claims if not instance.partition and claim.lies_in(instance.path)]
                yield replace(instance, shared_with=sharers[0].title) if sharers else instance

    def _rivals(self, target: Target, name: str) -> list[tuple[Claim, bool]]:
        """Each claim that is at least as good as this target's, and whether it is better."""
        fields = match_first(target.definition.match_pattern, name)
        own = claim_rank(fields.version if fields else name), not (self._is_on and target.transfer.enabled)
        ranks = ((claim, claim.rank(target, name)) for claim in self._claims)
        return [
            (one, rank < own) for one, rank in ranks if rank and (rank < own or (rank == own and not self._stand_in))
        ]
