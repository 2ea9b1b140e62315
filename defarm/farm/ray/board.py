"""Notes between the driver and its tasks, in the head's key-value store, which all nodes reach."""

import pickle
from typing import Any

from ray.experimental import internal_kv as store

_NAMESPACE = b"defarm"


def post(key: str, note: Any) -> None:
    store._internal_kv_put(key.encode(), pickle.dumps(note), namespace=_NAMESPACE)


def take(prefix: str) -> list[Any]:
    """The notes under this prefix, in the order of their keys."""
    found = []
    for key in sorted(store._internal_kv_list(prefix.encode(), namespace=_NAMESPACE)):
        if content := store._internal_kv_get(key, namespace=_NAMESPACE):
            found.append(pickle.loads(content))
        store._internal_kv_del(key, namespace=_NAMESPACE)
    return found


def sign(ticket: str, signature: str) -> str:
    """Only the first signature stands. Returns that one."""
    key = ticket.encode()
    if store._internal_kv_put(key, signature.encode(), overwrite=False, namespace=_NAMESPACE):
        return bytes(store._internal_kv_get(key, namespace=_NAMESPACE)).decode()
    return signature


def remove(key: str, is_prefix: bool = False) -> None:
    store._internal_kv_del(key.encode(), del_by_prefix=is_prefix, namespace=_NAMESPACE)
