"""The log of a Delta table, replayed to find which of its files are current."""

import json
import re
from collections.abc import Callable, Iterable
from typing import Any
from urllib.parse import unquote

from kofn.errors import InputError
from kofn.formats.shards.partitions import Partition, nullable

LOG = "_delta_log"

_COMMIT = re.compile(r"\d{20}\.json")
# The first two count only where a table makes use of them. The others do not change its files' numbers.
_KNOWN_FEATURES = {"deletionVectors", "columnMapping", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}


def current_files(folder: str, log: Iterable[str], read: Callable[[str], bytes]) -> dict[str, Partition]:
    """The paths of the latest version's files, with their partitions. ``log`` lists the log's folder."""
    commits = sorted(filter(_COMMIT.fullmatch, log))
    if not commits or int(commits[-1][:20]) != len(commits) - 1:
        raise _refusal(folder, "whose log lacks early commits, and kofn does not read checkpoints")
    added: dict[str, Any] = {}
    latest: dict[str, Any] = {}
    try:
        for commit in commits:
            lines = read(f"{folder}/{LOG}/{commit}").splitlines()
            actions = [json.loads(line) for line in lines if line.strip()]
            for action in actions:  # A commit that removes a file and adds it again keeps it.
                if "remove" in action:
                    added.pop(unquote(action["remove"]["path"]), None)
                latest |= action
            added |= {unquote(action["add"]["path"]): action["add"] for action in actions if "add" in action}
        if feature := next(iter(_unread_features(latest, added)), None):
            raise _refusal(folder, f"with {feature}, which kofn does not read")
        columns = latest["metaData"].get("partitionColumns") or []
        return {f"{folder}/{name}": _partition(added[name], columns) for name in sorted(added)}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, OSError) as error:
        raise _refusal(folder, f"whose log is damaged ({error!r})") from None


def _partition(add: dict[str, Any], columns: list[str]) -> Partition:
    """Give the value that a file has in each partition column. One that the log leaves out is null."""
    values = add.get("partitionValues") or {}
    return {column: nullable(values.get(column)) for column in (*values, *columns)}


def _unread_features(latest: dict[str, Any], added: dict[str, Any]) -> list[str]:
    protocol, settings = latest["protocol"], latest["metaData"].get("configuration") or {}
    uses = {
        "deletion vectors": any(add.get("deletionVector") for add in added.values()),
        "column mapping": settings.get("delta.columnMapping.mode", "none") != "none",
        "files outside its folder": any(re.search(r"^/|^\w+:/|(^|/)\.\./", name) for name in added),
        "a newer protocol": protocol["minReaderVersion"] > 3,
    }
    unknown = sorted(set(protocol.get("readerFeatures") or ()) - _KNOWN_FEATURES)
    return [feature for feature, is_used in uses.items() if is_used] + unknown


def _refusal(folder: str, cause: str) -> InputError:
    return InputError(
        f"{folder} is a Delta table {cause}: write its current rows as plain Parquet, in Spark with "
        "spark.read.format('delta').load(path).write.parquet(other), and give that folder"
    )
