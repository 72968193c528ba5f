"""Keeping a tab's work for the page that takes its place when it is reloaded."""

import asyncio
from collections import Counter
from dataclasses import dataclass
from typing import Generic, TypeVar

from powerbandit.app.uploads import Folder

GRACE_SECONDS = 60.0
"""How long a page's work outlives it. The app cannot tell a reloaded tab from a closed one until the new page comes."""
Work = TypeVar("Work")


@dataclass
class Page(Generic[Work]):
    folder: Folder
    work: Work | None = None


class Pages(Generic[Work]):
    """The open pages and those that closed lately, by the secret that each one made up."""

    def __init__(self) -> None:
        self._pages: dict[str, Page[Work]] = {}
        self._users = Counter[Folder]()

    def open(self, secret: str, earlier: str) -> Page[Work]:
        """A page that carries on from the `earlier` one, if that is still held. A tab's copy does so too."""
        before = self._pages.get(earlier)
        page = Page(before.folder, before.work) if before else Page[Work](Folder())
        self._users[page.folder] += 1
        if secret:
            self._pages[secret] = page
        return page

    def close(self, secret: str, page: Page[Work]) -> None:
        asyncio.get_running_loop().call_later(GRACE_SECONDS, self._forget, secret, page.folder)

    def _forget(self, secret: str, folder: Folder) -> None:
        self._pages.pop(secret, None)
        self._users[folder] -= 1
        if not self._users[folder]:
            del self._users[folder]
            folder.delete()
