"""What is counted, by `watch` and by `attach`."""

import numpy as np
import pytest
import torch
import transformers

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


def test_choices_that_a_block_gives_no_weight_are_not_load(counted):
    """LongCat sends its zero-computation choices to real experts, with a weight of zero."""
    torch.manual_seed(0)
    config = transformers.LongcatFlashConfig(
        hidden_size=16, expert_ffn_hidden_size=8, n_routed_experts=6, zero_expert_num=6, moe_topk=3
    )
    block = transformers.models.longcat_flash.modeling_longcat_flash.LongcatFlashMoE(config).eval()
    for parameter in block.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    rows = torch.randn(1, 40, 16)
    expected, chosen = block(rows), block.router(rows[0])[2]
    loads = counted(block, lambda _: torch.testing.assert_close(block(rows), expected))
    assert loads[0, 0].tolist() == np.bincount(chosen.ravel(), minlength=12)[:6].tolist()


@pytest.mark.parametrize("batch_tokens", [8, 64])
def test_continuous_batching_counts_its_requests_and_not_its_warm_up(counted, batch_tokens):
    model, reference = models.with_reference("qwen3_moe")
    requests = [models.prompts(length, 1, length)[0].tolist() for length in (3, 9, 15)]
    generation = transformers.GenerationConfig(max_new_tokens=5, do_sample=False, eos_token_id=-1)
    batching = transformers.ContinuousBatchingConfig(num_blocks=32, max_batch_tokens=batch_tokens)
    ours, theirs = [], []

    def together(_):
        results = model.generate_batch(requests, generation, batching, progress_bar=False)
        ours.extend(result.generated_tokens for result in results.values())

    def one_by_one(_):
        for request in requests:
            tokens = reference.generate(torch.tensor([request]), max_new_tokens=5)
            theirs.append(tokens[0, -5:].tolist())

    assert (counted(model, together).sum(0) == counted(reference, one_by_one).sum(0)).all()
    assert ours == theirs


def test_padding_after_packed_requests_is_not_counted(counted):
    model, ids = models.tiny(), models.prompts(batch=1)
    ends = torch.tensor([0, 2, 5, 5])
    assert counted(model, lambda _: model(ids, cu_seq_lens_q=ends)).sum() == 2 * 2 * 5


def test_work_that_goes_uncounted_is_pointed_out_once(counted, caplog):
    model = models.Routed()
    model.unused = models.StackedExperts().eval()

    def serve(_):
        for _ in range(5):
            model(*models.batch(4))
            model.layers[1](*models.batch(4), torch.ones(4, 2))

    counted(model, serve)
    assert caplog.text.count("but unused counted no token") == 1
    assert caplog.text.count("layers.1 was called outside the model's forward pass") == 1
