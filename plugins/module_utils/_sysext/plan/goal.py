"""All that a run asks of one kind of extension."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from ..._system.files.planned import Content
from ..definitions.kinds import Kind
from ..options import MergeOptions, MergeState
from ..state.boot_service import Service
from ..state.settings import Choice


@dataclass(frozen=True)
class Goal:
    """Images go by the real path that they will have.

    `new` ones come with this run, each with the name of its source. Those that are `asked` must end up merged, unless
    they are masked, and so must the `declared` names. `withheld` are edits that only the running host's merge sees.
    With a `service`, the run answers for the next boot too. `only` keeps the merge to these names.
    """

    options: MergeOptions
    choice: Choice
    new: Mapping[str, str] = field(default_factory=dict)
    asked: Collection[str] = ()
    declared: Collection[str] = ()
    withheld: Mapping[str, Content] = field(default_factory=dict)
    service: Service | None = None
    is_persisted: bool = False
    only: Collection[str] | None = None
    must_remount: bool = False

    @property
    def kind(self) -> Kind:
        return self.options.kind

    @property
    def is_merged(self) -> bool:
        return self.options.state is not MergeState.UNMERGED
