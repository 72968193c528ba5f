"""Quick work that follows a form as it changes, off the thread that serves the page."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Generic, TypeVar

from shiny import reactive

from powerbandit import InputError

Question = TypeVar("Question")
Value = TypeVar("Value")
_ONE_THREAD = ThreadPoolExecutor(1)  # neither Matplotlib nor Python's warning filters may be shared between threads


@dataclass(frozen=True)
class Answer(Generic[Question, Value]):
    question: Question
    value: Value | None = None
    error: str | None = None


async def answer(work: Callable[[Question], Value], question: Question) -> Answer[Question, Value]:
    """An exception would end the tab's session, and lose its form, so each becomes a message."""
    try:
        return Answer(question, await asyncio.get_running_loop().run_in_executor(_ONE_THREAD, work, question))
    except InputError as error:
        return Answer(question, error=str(error))
    except Exception as error:
        logging.getLogger(__name__).exception("Unexpected failure")
        return Answer(question, error=f"This failed unexpectedly ({error!r}). The app's terminal has the details.")


class Latest(Generic[Question, Value]):
    """`work` on the newest question. Those that were overtaken while it was busy are never asked."""

    def __init__(self, question: Callable[[], Question | None], work: Callable[[Question], Value]) -> None:
        self._question = question
        self.last = reactive.value[Answer[Question, Value] | None](None)

        @reactive.extended_task
        async def task(asked: Question) -> Answer[Question, Value]:
            return await answer(work, asked)

        @reactive.effect
        def _follow() -> None:
            asked, status = question(), task.status()
            with reactive.isolate():
                if status == "success":
                    self.last.set(task.result())
                if status != "running" and asked is not None and self.current() is None:
                    task.invoke(asked)

    def current(self) -> Answer[Question, Value] | None:
        """The answer to the question as it now stands, once there is one."""
        last = self.last()
        return last if last is not None and last.question == self._question() else None
