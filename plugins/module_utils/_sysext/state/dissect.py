"""Finds the file systems and verity data in a disk image, and holds them against the image policy."""

from __future__ import annotations

import base64
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..._errors import ErrorCode, FleetError
from ..._formats.architectures import SECONDARY_ARCHITECTURES
from ..._formats.disk.file_systems import PROBE_SIZE, identify_content, is_older_than_ext4, stated_size
from ..._formats.disk.gpt import Partition
from ..._formats.disk.image_policy import DESIGNATORS, PROTECTIONS, ImagePolicy
from ..._formats.disk.partition_types import (
    GENERIC_TYPE,
    GROW_FILE_SYSTEM_FLAG,
    NO_AUTO_FLAG,
    READ_ONLY_FLAG,
    partition_type,
)
from ..._formats.versions import version_key
from ..._system.disk.table import read_table
from ..._system.machine import native_architecture
from ..._values import Word
from .sidecars import Sidecars, parse_root_hash

_FILE_SYSTEMS = ("erofs", "squashfs", "ext4", "xfs", "btrfs")
_MAX_SIGNATURE_SIZE = 4 << 20


class Protection(Word):
    """The weakest first. Each is also a flag of an image policy."""

    UNPROTECTED = "unprotected"
    VERITY = "verity"
    SIGNED = "signed"

    @property
    def satisfies(self) -> set[Protection]:
        """Protection that goes beyond what a policy allows is no violation."""
        return set(list(Protection)[: list(Protection).index(self) + 1])


class ToleratedError(FleetError):
    """A fault that systemd does not notice: it mounts the image all the same."""


class Extent(NamedTuple):
    """A size of 0 means the whole file."""

    path: str
    offset: int = 0
    size: int = 0


@dataclass(frozen=True)
class Verity:
    """The root hash `is_hash_given` if it lies beside the image, and is not taken from its partitions."""

    hashes: Extent
    root_hash: str
    signature: bytes | None
    is_hash_given: bool


@dataclass(frozen=True)
class Volume:
    designator: str
    data: Extent
    file_system: str
    verity: Verity | None
    must_be_signed: bool


@dataclass(frozen=True)
class DiskImage:
    """`volumes` has the root file system, that of /usr, or both in this order.

    `irregularities` are what we can bear with, and systemd refuses.
    """

    format: str
    volumes: tuple[Volume, ...]
    policy: ImagePolicy
    irregularities: tuple[str, ...]


def dissect(path: str, sidecars: Sidecars, policy: ImagePolicy) -> DiskImage:
    if identify_content(_read(Extent(path), PROBE_SIZE)) == "gpt":
        if sidecars.hash_file:
            raise _broken(f"it has a partition table, and {sidecars.hash_file} can only protect a plain file system")
        found = _by_designator(read_table(path).partitions)
        image_format, volumes = "gpt", _partition_volumes(path, found, sidecars, policy)
        irregularities = list(_irregular_partitions(path, found, volumes))
    else:
        volume = _volume("root", Extent(path), _verity_beside(sidecars), policy)
        image_format, volumes, irregularities = volume.file_system, (volume,), []
        if (protection := _claimed_protection(volume.verity)) not in policy.flags("root"):
            irregularities.append(f"systemd wants the image policy to name its very protection, which is {protection}")
    for volume in volumes:
        if volume.file_system == "ext4" and is_older_than_ext4(_read(volume.data, PROBE_SIZE)):
            irregularities.append("it holds ext2 or ext3, and systemd mounts only ext4")
        if volume.verity and volume.verity.signature == b"":
            irregularities.append("its verity signature is empty")
    return DiskImage(image_format, volumes, policy, tuple(irregularities))


def _irregular_partitions(path: str, found: dict[str, list[Partition]], volumes: Sequence[Volume]) -> Iterator[str]:
    if len(volumes) > 1 and volumes[0].verity:
        yield "systemd takes no usr partition beside a root partition with verity"
    for volume in volumes:
        name = volume.designator
        if volume.verity and volume.verity.is_hash_given:
            halves = ((name, volume.verity.root_hash[:32]), (f"{name}-verity", volume.verity.root_hash[-32:]))
            if any(half not in (each.uuid.hex for each in found[designator]) for designator, half in halves):
                yield f"the UUIDs of its {name} and {name}-verity partitions are not the halves of its root hash"
        for signature in found[f"{name}-verity-sig"][:1]:
            if signature.size > _MAX_SIGNATURE_SIZE:
                yield "its signature partition is larger than the 4 MiB that systemd reads"
            elif b"\0" in _read(_extent(path, signature), _MAX_SIGNATURE_SIZE).rstrip(b"\0"):
                yield "its signature partition holds other bytes than zeros after the JSON"


def _claimed_protection(verity: Verity | None) -> Protection:
    if verity is None:
        return Protection.UNPROTECTED
    return Protection.VERITY if verity.signature is None else Protection.SIGNED


def _verity_beside(sidecars: Sidecars) -> Verity | None:
    root_hash = sidecars.root_hashes.get("root")
    if sidecars.hash_file and root_hash:
        return Verity(Extent(sidecars.hash_file), root_hash, sidecars.signatures.get("root"), is_hash_given=True)
    if sidecars.hash_file or sidecars.root_hashes or sidecars.signatures:
        missing = ".roothash" if sidecars.hash_file else ".verity"
        raise ToleratedError(ErrorCode.INVALID_IMAGE, f"it asks for verity, but its {missing} file is missing")
    return None


def _partition_volumes(
    path: str, found: dict[str, list[Partition]], sidecars: Sidecars, policy: ImagePolicy
) -> tuple[Volume, ...]:
    for designator, partitions in found.items():
        flags = policy.flags(designator)
        if partitions and flags & (PROTECTIONS | {"unused"}) == frozenset():
            raise _against(policy, f"it has a {designator} partition")
    volumes = []
    for designator in ("root", "usr"):
        if found[designator] and policy.flags(designator) & PROTECTIONS:
            data, verity = _pair_with_verity(path, designator, found, sidecars)
            for name, bit in (("read-only", READ_ONLY_FLAG), ("growfs", GROW_FILE_SYSTEM_FLAG)):
                if not policy.allows_flag(designator, name, bool(data.flags & bit)):
                    raise _against(policy, f"the {name} flag of its {designator} partition is the other way")
            volumes.append(_volume(designator, _extent(path, data), verity, policy))
        elif not found[designator] and designator in sidecars.root_hashes:
            raise _broken(f"it has a {designator} hash, but no {designator} partition")
    if not volumes:
        raise _broken(f"it has no root or usr partition for {native_architecture()} that the image policy lets us use")
    for designator, partitions in found.items():
        if not partitions and "absent" not in policy.flags(designator):
            raise _against(policy, f"it has no {designator} partition")
    return tuple(volumes)


def _by_designator(partitions: Sequence[Partition]) -> dict[str, list[Partition]]:
    """The best first: the native architecture, then the newest version in the label."""
    usable = [found for found in partitions if not found.flags & NO_AUTO_FLAG and found.label != "_empty"]
    usable.sort(key=lambda found: version_key(found.label), reverse=True)
    native = native_architecture()
    for architecture in (native, SECONDARY_ARCHITECTURES.get(native, native)):
        types = {designator: partition_type(designator, architecture) for designator in DESIGNATORS}
        by_designator = {name: [found for found in usable if found.type == types[name]] for name in types}
        if by_designator["root"] or by_designator["usr"]:
            return by_designator
    generic = [found for found in usable if found.type == GENERIC_TYPE]
    return {**by_designator, "root": generic if len(generic) == 1 else []}


def _pair_with_verity(
    path: str, designator: str, found: dict[str, list[Partition]], sidecars: Sidecars
) -> tuple[Partition, Verity | None]:
    data, hashes = found[designator], found[f"{designator}-verity"]
    root_hash, signature = sidecars.root_hashes.get(designator), sidecars.signatures.get(designator)
    if signatures := found[f"{designator}-verity-sig"]:
        signed_hash, signature = _read_signature(_extent(path, signatures[0]))
        if root_hash not in (None, signed_hash):
            raise _broken(f"its {designator} hash is {root_hash}, but its signature partition is for {signed_hash}")
        root_hash = signed_hash
    if not hashes:
        if root_hash or signature is not None:
            raise _broken(f"it asks for verity, but has no {designator}-verity partition")
        return data[0], None
    # By the specification, the UUIDs of the two partitions are the two halves of the root hash.
    root_hash = root_hash or data[0].uuid.hex + hashes[0].uuid.hex
    chosen = next((each for each in data if root_hash.startswith(each.uuid.hex)), data[0])
    chosen_hashes = next((each for each in hashes if root_hash.endswith(each.uuid.hex)), hashes[0])
    return chosen, Verity(_extent(path, chosen_hashes), root_hash, signature, designator in sidecars.root_hashes)


def _read_signature(extent: Extent) -> tuple[str, bytes]:
    try:
        document = json.loads(_read(extent, _MAX_SIGNATURE_SIZE).partition(b"\0")[0])
        root_hash, signature = str(document["rootHash"]), base64.b64decode(document["signature"])
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise _broken("its signature partition does not hold JSON with rootHash and signature") from error
    return parse_root_hash(root_hash, "its signature partition"), signature


def _volume(designator: str, data: Extent, verity: Verity | None, policy: ImagePolicy) -> Volume:
    head = _read(data, PROBE_SIZE)
    content = identify_content(head)
    subject = f"its {designator} partition" if data.size else "it"
    if not head:
        raise _broken(f"{subject} is empty")
    if content == "luks":
        raise _broken(f"{subject} is encrypted, which is not supported")
    if content in ("xz", "gzip", "zstd", "bzip2"):
        raise _broken(f"{subject} is compressed with {content} and must be unpacked first")
    if content is None or content not in _FILE_SYSTEMS:
        raise _broken(f"{subject} holds no GPT and none of these file systems: {', '.join(_FILE_SYSTEMS)}")
    with open(data.path, "rb") as file:
        room = file.seek(0, os.SEEK_END) - data.offset
    size, needed = min(data.size or room, room), stated_size(content, head)
    if size < needed:
        # The kernel mounts an erofs that is cut short, and then fails to read its last files.
        error = ToleratedError if content == "erofs" and not data.size else FleetError
        raise error(ErrorCode.INVALID_IMAGE, f"{subject} is cut short: it has {size} of its {content}'s {needed} bytes")

    protection = _claimed_protection(verity)
    allowed = policy.flags(designator) & protection.satisfies
    if not allowed:
        has = dict(zip(Protection, ("no verity", "verity but no signature", "signed verity")))[protection]
        raise _against(policy, f"its {designator} file system has {has}")
    return Volume(designator, data, content, verity, must_be_signed=allowed == {Protection.SIGNED})


def _extent(path: str, partition: Partition) -> Extent:
    return Extent(path, partition.offset, partition.size)


def _read(extent: Extent, limit: int) -> bytes:
    with open(extent.path, "rb") as file:
        return os.pread(file.fileno(), min(limit, extent.size or limit), extent.offset)


def _against(policy: ImagePolicy, fact: str) -> FleetError:
    return _broken(f"{fact}, against the image policy {policy.text}")


def _broken(reason: str) -> FleetError:
    return FleetError(ErrorCode.INVALID_IMAGE, reason)
