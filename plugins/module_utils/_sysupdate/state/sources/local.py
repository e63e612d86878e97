"""A source that is a directory of the host, with files, archives or trees in it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from ...._errors import FleetError
from ...._formats.delta_index import is_side_file
from ...._formats.patterns import match_first
from ...._formats.releases.facts import MAX_FACTS_SIZE, Facts, is_facts_file, merge_facts, parse_facts
from ...._payload.values import Payload, Sizes
from ...._system.files.root import list_directory, read_file
from ...definitions.schema import FILE_SOURCE_TYPES, TREE_TYPES, ResourceType
from ..locations import locate_directory
from ..names import is_unfinished
from .interface import Source, SourceInstance


class LocalSource(Source):
    def names(self) -> Iterable[str]:
        return list_directory(locate_directory(self.root, self.transfer.source, self.options.transfer_source))

    def scan(self) -> Iterator[SourceInstance]:
        source = self.transfer.source
        wants_tree = source.type in TREE_TYPES
        directory = locate_directory(self.root, source, self.options.transfer_source)
        for name, entry in self.listings.scan(directory, source.match_pattern):
            fields = match_first(source.match_pattern, name)
            is_foreign = is_unfinished(name) or is_side_file(entry.name) or is_facts_file(entry.name)
            if not fields or is_foreign or not (entry.is_dir() if wants_tree else entry.is_file()):
                continue
            # An archive's own mode and time say nothing about the tree in it.
            if source.type is not ResourceType.TAR:
                status = entry.stat()
                mode = status.st_mode & 0o775 if fields.mode is None else fields.mode
                mtime = status.st_mtime_ns // 1000 if fields.mtime is None else fields.mtime
                fields = replace(fields, mode=mode, mtime=mtime)
            yield SourceInstance(Payload(name, entry.path, None if wants_tree else fields.sha256), fields)

    def facts(self, *, is_brief: bool = False) -> Facts:
        """The folder may be a repository or a mirror, which still holds the files of a revoked version."""
        try:
            directory = locate_directory(self.root, self.transfer.source, self.options.transfer_source)
        except FleetError:
            # A version that is at hand needs no source, and any other fails when it is looked for.
            return Facts()
        paths = [one.path for one in self.listings.starting_with(directory, "releases") if is_facts_file(one.name)]
        files = {path: read_file(path, limit=MAX_FACTS_SIZE) for path in paths}
        return merge_facts(parse_facts(content, path) for path, content in files.items() if content is not None)

    @property
    def is_verified(self) -> bool:
        return False

    def download_size(self, sizes: Sizes) -> int:
        return 0

    def sizes(self, payload: Payload, room: int) -> Sizes:
        return super().sizes(payload, room) if self.transfer.source.type in FILE_SOURCE_TYPES else Sizes(None, None)
