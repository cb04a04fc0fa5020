"""Agreement inside a pass in which each rank has its own batch, or none.

    roll call -> (metadata -> one layer)* -> metadata in which all ranks are done

Each exchange of metadata settles which layer is served next. If ranks want different ones, the
lowest goes first, and the ranks that want another take part with no tokens and then ask again.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from moe_placement.runtime.comm.world import RankError, World
from moe_placement.runtime.coordinator.agreement import Agreement
from moe_placement.runtime.coordinator.roll_call import rank_failed
from moe_placement.runtime.dispatch.metadata import KEY, STATE, DispatchMetadata, Sizes, State


class OwnPass(Agreement):
    def __init__(
        self, world: World, metadata: DispatchMetadata, answer_wake_up: Callable[[], None]
    ) -> None:
        super().__init__(world)
        self._metadata, self._answer_wake_up = metadata, answer_wake_up

    def begin(self) -> None:
        self.is_open = True

    def propose(self, state: State, key: int = 0, tokens: int = 0) -> Sizes:
        """Ask for the layer of `key`, with the sizes that the metadata holds. Returns what won."""
        self._metadata.write(key, tokens)
        sent, received = self._exchange(state)
        is_asking = received[:, STATE] >= State.INLINE
        keys = received[is_asking, KEY].tolist()
        if keys and min(keys) != max(keys):
            received = received * (is_asking & (received[:, KEY] == min(keys)))[:, None]
            sent = sent * (key == min(keys))
        return self._metadata.read(sent, received)

    def next_layer(self, state: State) -> Sizes:
        """Say a `state` that asks for no layer, and hear of a layer or of the others' states."""
        while True:
            self._metadata.clear_sizes()
            sizes = self.propose(state)
            if sizes.state is State.WAKES_OTHERS and state is not State.WAKES_OTHERS:
                self._answer_wake_up()
                continue
            self.is_open = sizes.state >= State.WAKES_OTHERS
            return sizes

    def confirm(self) -> None:
        """Tell the others that this rank can receive its tokens, and hear that they can."""
        self._exchange(State.ROUTED)

    def abandon(self) -> None:
        """The other ranks' outputs are wrong or will never come, so have them raise."""
        with contextlib.suppress(RankError):
            self._exchange(State.FAILED)

    def _exchange(self, state: State) -> np.ndarray:
        if not self.is_open:
            raise RankError("this pass has already failed")
        with self._closing_on_failure():
            both = self._metadata.exchange(state)
            speaker = int(both[1, :, STATE].argmax())
            if both[1, speaker, STATE] >= State.INLINE.value:  # `prepare` makes room again
                self._metadata.give_up_room()
            if both[1, speaker, STATE] == State.FAILED.value:
                raise rank_failed(speaker)
        return both
