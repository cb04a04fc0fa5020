"""What is counted, by `watch` and by `attach`."""

import numpy as np
import pytest
import torch

import moe_placement as mp
from support import models


@pytest.fixture(params=["watch", "attach"])
def counted(request, tmp_path):
    """`counted(model, serve)` is the trace of running `serve(handle)`."""

    def run(model, serve):
        path = tmp_path / "loads.safetensors"
        options = {"devices": 3, "cost": models.COST} if request.param == "attach" else {}
        handle = getattr(mp, request.param)(model, trace=path, interval=2, **options)
        serve(handle)
        handle.detach()
        return mp.read_trace(path)

    return run


@pytest.mark.parametrize("family", ["mixtral", "llama4_text"])
def test_counts_are_the_routers_choices(counted, family):
    model, ids = models.tiny(family), models.prompts()
    router_logits = []
    for name, module in model.named_modules():
        if name.endswith((".gate", ".router")):
            module.register_forward_hook(
                lambda _, args, out: router_logits.append(out[family != "mixtral"])
            )
    model(ids)
    expected = np.array(
        [np.bincount(x.topk(2).indices.ravel(), minlength=8) for x in router_logits]
    )
    loads = counted(model, lambda _: [model(ids), model.forward(ids), model(input_ids=ids)])
    assert loads.tolist() == [(2 * expected).tolist(), expected.tolist()]


@pytest.mark.parametrize("cache", ["dynamic", "static"])
def test_padded_and_unpadded_batches_count_alike(counted, cache):
    model, ids = models.tiny(), models.prompts(batch=2)
    mask = torch.ones_like(ids)
    mask[0, :4] = 0
    options = {"max_new_tokens": 3, "do_sample": False, "cache_implementation": cache}
    padded = counted(model, lambda _: model.generate(ids, attention_mask=mask, **options))
    alone = counted(
        model, lambda _: [model.generate(x[None], **options) for x in (ids[0, 4:], ids[1])]
    )
    assert (padded.sum(0) == alone.sum(0)).all()


def test_invalid_ids_positional_masks_and_pauses(counted):
    model, reference = models.routed_pair()
    rows, ids = torch.randn(3, 12), torch.tensor([[-1, 3], [8, -7], [99, 5]])

    def serve(handle):
        with handle.paused():
            with handle.paused():
                model(*models.batch(9))
            model(*models.batch(9))
        models.assert_same_rows(model, reference, (rows, ids))
        model(rows, ids, torch.tensor([[1, 1, 0]]))

    assert counted(model, serve).tolist() == [[[0, 0, 0, 2, 0, 1, 0, 0]] * 2]


def test_watching_leaves_the_model_as_it_is():
    model, reference = models.with_reference()
    watcher = mp.watch(model)
    models.assert_same_logits(model, reference, models.prompts(), atol=0)
    models.assert_same_weights(model, reference)
    watcher.detach()
    model(models.prompts())
    assert watcher.counts.sum() == 2 * 2 * 3 * 7
