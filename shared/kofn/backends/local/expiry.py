"""What lifecycle rules do for a bucket."""

import re
import time
from contextlib import suppress

from kofn.errors import KofnError
from kofn.storage import keys
from kofn.storage.store import Store

KEPT_DAYS = 7


def expire(store: Store) -> None:
    """Remove the records of old runs, and what killed callers left. Only kofn's own ids are touched."""
    oldest = keys.new_id(time.time() - KEPT_DAYS * 86_400)
    for folder in keys.TRANSIENT:
        with suppress(KofnError):
            for name in store.children(folder):
                if name < oldest and re.fullmatch(keys.ID, name):
                    store.delete(f"{folder}{name}/")
