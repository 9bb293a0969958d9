"""Reconciling a server's memory with its store."""

import logging
import time
from collections.abc import AsyncIterator

from ncsd.errors import InputError
from ncsd.server.registry import Registry, checked_record
from ncsd.store.base import Store, in_turns
from ncsd.store.changes import Change, Publication, Removal
from ncsd.stored.server import LandmarkPlan

_log = logging.getLogger(__name__)


class RegistryReplica:
    """The registry as a store's ``Replica``."""

    def __init__(self, registry: Registry, store: Store) -> None:
        self._registry = registry
        self._store = store

    @property
    def plan(self) -> LandmarkPlan:
        return self._registry.plan

    def reflects(self, change: Change) -> bool:
        if isinstance(change, Publication):
            return self._revision_held(change) == change.record.revision
        return change == self.plan

    def apply(self, change: Change) -> None:
        if not isinstance(change, Publication):
            self._registry.apply(change)
            return
        try:
            record = checked_record(change.record, time.monotonic())
        except InputError as error:
            _log.warning("skipping the stored record of %r: %s", change.record.name, error)
        else:
            record.confirmed_at = time.monotonic() - max(0.0, time.time() - change.seen_at)
            self._registry.put(record, change.key_digest)
            if change.links:
                self._registry.stored_links[record.name] = change.links

    async def merge(self, snapshot: AsyncIterator[Change], *, forgetful: bool = True) -> None:
        registry = self._registry
        unsaved, plan_is_saved = set(registry.members), False
        async for change in snapshot:
            if isinstance(change, Publication) and self._merge_host(change):
                unsaved.discard(change.record.name)
            elif isinstance(change, LandmarkPlan) and change.solution >= registry.plan.solution:
                registry.apply(change)
                plan_is_saved = True
        async for name in in_turns(unsaved):
            if name not in registry.members:
                continue
            record, key_digest = registry.directory.records[name], registry.members[name].key_digest
            if not forgetful and record.age_s > registry.lease_s:
                registry.apply(Removal(name=name, key_digest=key_digest))
                continue
            seen_at = max(0.0, time.time() - record.age_s)
            self._store.write(
                Publication(record=record.to_message(), key_digest=key_digest, seen_at=seen_at)
            )
        if not plan_is_saved and registry.plan.members:
            self._store.write(registry.plan)

    def _merge_host(self, stored: Publication) -> bool:
        """Take the stored host unless ours is newer. Tells whether the two now agree."""
        held = self._revision_held(stored)
        if held is not None and held >= stored.record.revision:
            return held == stored.record.revision
        self.apply(stored)
        return True

    def _revision_held(self, stored: Publication) -> int | None:
        member = self._registry.members.get(stored.record.name)
        if member and member.key_digest == stored.key_digest:
            return self._registry.directory.records[stored.record.name].revision
        return None
