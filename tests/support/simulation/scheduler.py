"""Threads of which one runs at a time, in an order that a seed decides. The clock is virtual."""

import math
import threading
import time
import types

_SWITCH_SECONDS = 2e-5


class Killed(BaseException):
    """Unwinds a thread when its schedule is over."""


class Task:
    def __init__(self, rank, name):
        self.rank, self.name, self.baton = rank, name, threading.Lock()
        self.baton.acquire()
        self.is_ready, self.deadline, self.waits_for = (lambda: True), math.inf, "its start"
        self.is_over, self.locks = False, 0


class Scheduler:
    """`problems` collects what must never happen. `paused_until` holds up whole ranks."""

    def __init__(self, rng):
        self.rng, self.now, self.switches = rng, 0.0, 0
        self.problems, self.paused_until = [], {}
        self.at_switch = {}  # a number of switches, and what happens then
        self._tasks, self._threads, self._local = [], [], threading.local()
        self._over, self._is_over = threading.Event(), False

    @property
    def task(self):
        return self._local.task

    def start(self, rank, name, function):
        task = Task(rank, name)

        def run():
            self._local.task = task
            task.baton.acquire()
            try:
                if not self._is_over:
                    function()
            except Killed:
                pass
            except BaseException as error:
                if not self._is_over:
                    self.problems.append(f"{name} of rank {rank} raised {error!r}")
            task.is_over = True
            if not self._is_over:
                self._tasks.remove(task)
                self._hand_over()

        self._tasks.append(task)
        self._threads.append((task, threading.Thread(target=run, daemon=True)))
        self._threads[-1][1].start()
        return task

    def run(self, is_done, seconds):
        """Until `is_done()`. If that takes more than `seconds`, something hangs."""
        self._is_done, self._limit = is_done, seconds
        self._hand_over()
        self._over.wait()
        for task, thread in self._threads:
            if not task.is_over:
                task.baton.release()
            thread.join()

    def wait(self, what, is_ready, seconds=None, under_locks=0):
        """Returns `is_ready()`, once it is true or `seconds` have passed. Others may run first."""
        if self._is_over:
            raise Killed
        task = self.task
        if task.locks > under_locks:
            self.problems.append(f"{task.name} of rank {task.rank} waits for {what} under a lock")
        task.waits_for, task.is_ready = what, is_ready
        task.deadline = math.inf if seconds is None else self.now + seconds
        self._hand_over()
        task.baton.acquire()
        if self._is_over:
            raise Killed
        return is_ready()

    def sleep(self, seconds):
        self.wait("time", lambda: False, seconds)

    def _hand_over(self):
        self.switches, self.now = self.switches + 1, self.now + _SWITCH_SECONDS
        self.at_switch.pop(self.switches, lambda: None)()
        while not self._is_done():
            times = [
                max(self.now if task.is_ready() else task.deadline, paused)
                for task in self._tasks
                for paused in [self.paused_until.get(task.rank, 0)]
            ]
            ready = [task for task, at in zip(self._tasks, times, strict=True) if at <= self.now]
            if ready and self.switches < 10**5:
                return self.rng.choice(ready).baton.release()
            self.now = min(times, default=math.inf)
            if ready or self.now > self._limit:
                waits = (f"{t.name} of rank {t.rank} for {t.waits_for}" for t in self._tasks)
                self.problems.append(f"it hangs, with these waiting: {', '.join(waits)}")
                break
        self._is_over = True
        return self._over.set()

    def as_modules(self):
        """Stand-ins for the modules `threading` and `time`."""
        stand_ins = {"Lock": _Lock, "Condition": _Condition, "Event": _Event, "Thread": _Thread}
        bound = {name: lambda kind=kind, **k: kind(self, **k) for name, kind in stand_ins.items()}
        clock = {"monotonic": lambda: self.now, "sleep": self.sleep}
        return {
            "threading": types.SimpleNamespace(**vars(threading) | bound),
            "time": types.SimpleNamespace(**vars(time) | clock),
        }


class _Lock:
    def __init__(self, scheduler):
        self._scheduler, self._holder, self._depth = scheduler, None, 0

    def __enter__(self):
        scheduler, task = self._scheduler, self._scheduler.task
        if self._holder is not task and (self._holder or scheduler.rng.random() < 0.1):
            scheduler.wait("a lock", lambda: self._holder is None, under_locks=math.inf)
        self._holder, self._depth = task, self._depth + 1
        task.locks += 1

    def __exit__(self, *exception):
        self._depth -= 1
        self._scheduler.task.locks -= 1
        self._holder = self._holder if self._depth else None


class _Condition(_Lock):
    """It wakes a thread only when notified, so a missing notification shows as a hang."""

    _notifications = 0

    def notify_all(self):
        self._notifications += 1

    def wait_for(self, predicate, timeout=None):
        scheduler = self._scheduler
        deadline = math.inf if timeout is None else scheduler.now + timeout
        while not predicate() and scheduler.now < deadline:
            seen = self._notifications
            self.__exit__()
            try:
                notified = lambda seen=seen: self._notifications > seen  # noqa: E731
                scheduler.wait("a condition", notified, deadline - scheduler.now + 1e-9)
            finally:
                self.__enter__()
        return predicate()


class _Event:
    def __init__(self, scheduler):
        self._scheduler, self._is_set = scheduler, False

    def set(self):
        self._is_set = True

    def wait(self, seconds=None):
        return self._scheduler.wait("an event", lambda: self._is_set, seconds)


class _Thread:
    def __init__(self, scheduler, target, name, daemon):
        self._scheduler, self._target, self._name = scheduler, target, name

    def start(self):
        self._task = self._scheduler.start(self._scheduler.task.rank, self._name, self._target)

    def is_alive(self):
        return not self._task.is_over

    def join(self, seconds=None):
        self._scheduler.wait(self._name, lambda: self._task.is_over, seconds)
