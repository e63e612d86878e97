"""Which kind of source serves each Type=. It is the one file that knows them all."""

from __future__ import annotations

from ...definitions.schema import TREE_TYPES, URL_TYPES, ResourceType
from .interface import Source
from .local import LocalSource
from .url import UrlSource

SOURCES: dict[ResourceType, type[Source]] = {
    **dict.fromkeys(URL_TYPES, UrlSource),
    **dict.fromkeys((ResourceType.REGULAR_FILE, ResourceType.TAR, *TREE_TYPES), LocalSource),
}
