"""A lock among drivers, which needs only a store whose listings show what has been written.

Each contender leaves a file of its own, then lists the folder, and holds the lock if no other file
is live. The holder keeps renewing its file, so that the lock of a dead driver lapses.
"""

import logging
import random
import secrets
import time
from contextlib import suppress
from threading import Event, Thread
from typing import Self

from glam_spark.engine.files import Folder
from glam_spark.errors import InputError
from glam_spark.progress import NOTICE

log = logging.getLogger(__name__)
LEASE, _RENEWAL = 60, 5  # seconds, on the store's clock


class Lock:
    """A lock on a folder, held for the length of a `with`. Both engines take it the same way."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._name, self._released = folder, secrets.token_hex(8), Event()
        self._renewing = Thread(target=self._renew, daemon=True)

    def __enter__(self) -> Self:
        try:
            self._wait_for_turn()
        except BaseException:
            self._leave()
            raise
        self._renewing.start()
        return self

    def _wait_for_turn(self) -> None:
        told = False
        while not self._try():
            if not told:
                log.info(
                    "warehouse: waiting for another run; if that has died, its lock in %s lapses "
                    "within %d s",
                    self._folder.path,
                    LEASE,
                    extra=NOTICE,
                )
            told = True
            time.sleep(random.SystemRandom().uniform(0.2, 1.5))

    def __exit__(self, *error: object) -> None:
        self._released.set()
        self._renewing.join()
        self._leave()

    def _leave(self) -> None:
        with suppress(OSError):  # a file that stays behind will lapse
            self._folder.remove(self._name)

    def confirm(self) -> None:
        """Raise InputError if the lock has lapsed and another driver has removed it."""
        if self._name not in self._folder.entries():
            raise InputError(
                f"this run stalled for over {LEASE} s and lost its lock in {self._folder.path} to "
                "another; nothing of it is committed, so run it again"
            )

    def _try(self) -> bool:
        self._folder.touch(self._name)
        others = self._folder.entries()
        now = others.pop(self._name, None)
        for name, renewed in list(others.items()):
            if now and now - renewed > LEASE:
                self._folder.remove(name)
                del others[name]
        if others:
            self._folder.remove(self._name)
        return bool(now) and not others

    def _renew(self) -> None:
        while not self._released.wait(_RENEWAL):
            with suppress(OSError):  # `confirm` finds out if the lock has gone
                if self._name in self._folder.entries():
                    self._folder.touch(self._name)
