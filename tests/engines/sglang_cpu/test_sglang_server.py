"""A real SGLang server on two CPU ranks, over HTTP."""

import os
import sys
from importlib import metadata
from pathlib import Path

import served

import moe_placement as mp

HERE = Path(__file__).parent


class Sglang(served.Server):
    def __init__(self, reference, folder, **environment):
        served.write_metadata(folder, "sglang_on_cpu", "0", "sglang.srt.plugins", "register")
        on_cpu = {
            "TORCHDYNAMO_DISABLE": "1",
            "SGLANG_CPU_OMP_THREADS_BIND": "0|1",
            "SGLANG_NCCL_SO_PATH": "absent",  # its PyTorch is a CUDA build, whose NCCL it would use
        }
        path = f"{folder}:{HERE}:{HERE.parent}:{os.environ.get('PYTHONPATH', '')}"  # of a release
        super().__init__(reference, folder, on_cpu | {"PYTHONPATH": path.rstrip(":")} | environment)

    def command(self, redundant=4, more=""):
        options = f"""--host 127.0.0.1 --port {self.port} --device cpu --skip-tokenizer-init
            --dist-init-addr 127.0.0.1:{served.free_port()} --dtype float32 --context-length 128
            --max-total-tokens 2048 --attention-backend torch_native --sampling-backend pytorch
            --grammar-backend none --disable-radix-cache --disable-overlap-schedule
            --skip-server-warmup --tp-size 2 --ep-size 2 --enable-eplb
            --ep-num-redundant-experts {redundant}
            --eplb-rebalance-num-iterations {served.INTERVAL} {more}"""
        model = "--model-path", self.reference.folder
        return [sys.executable, "-m", "sglang.launch_server", *model, *options.split()]

    def complete(self, prompts, tokens):
        sampling = {"max_new_tokens": tokens, "temperature": 0}
        answers = self.post("/generate", {"input_ids": prompts, "sampling_params": sampling})
        return [answer["output_ids"] for answer in answers]


def test_answers_and_counts_are_right_while_experts_move(reference, tmp_path):
    with Sglang(reference, tmp_path).running(4, "--enable-metrics") as server:
        server.check_serving_and_metrics()
    server.check_counts()
    totals = server.totals()
    assert totals["copies"] > 0 == totals["errors"]
    assert totals["imbalance"] < totals["unmoved_imbalance"]
    print({name: totals[name] for name in ("windows", "copies", "imbalance", "unmoved_imbalance")})


def test_the_control_fails_when_maps_change_and_weights_do_not(reference, tmp_path):
    with Sglang(reference, tmp_path, FAULT="weights stay").running() as server:
        assert server.share_of_right_answers() < 0.5


def test_a_trial_leaves_sglang_in_charge_and_compares(reference, tmp_path):
    with Sglang(reference, tmp_path, MOE_PLACEMENT_TRIAL="1").running() as server:
        assert server.share_of_right_answers() == 1
    server.check_counts()
    totals = server.totals()
    assert 0 < totals["copies"] < totals["engine_copies"]
    assert "With MOE_PLACEMENT_CHOOSE_REPLICAS=1 it would have taken" in server.output.read_text()
    print({name: value for name, value in totals.items() if name.endswith(("copies", "balance"))})


def test_choosing_replicas_is_exact_and_makes_decode_faster(reference, tmp_path_factory):
    def server(**environment):
        return Sglang(reference, tmp_path_factory.mktemp("server"), **environment)

    with server(PRETEND_VERSION="1.1.0", **served.CHOOSING).running() as choosing:
        assert choosing.share_of_right_answers() == 1
        choosing.check_counts()
        ours = choosing.decode_seconds(10)
    assert choosing.totals()["copies"] > 0 == choosing.totals()["errors"]
    assert "not tested with SGLang 1.1.0" in choosing.output.read_text()
    assert "cannot be hooked" not in choosing.output.read_text()
    with server(MOE_PLACEMENT="0").running() as unaided:
        its_own = unaided.decode_seconds(10)
    with server(**served.DECODE_PRICES).running(0) as bare:
        served.check_decode("SGLang", ours, its_own, bare.decode_seconds(8))


def test_answers_are_right_while_experts_move_with_data_parallel_attention(reference, tmp_path):
    server = Sglang(reference, tmp_path, **served.CHOOSING)
    is_before_1 = metadata.version("sglang").startswith("0.")
    flags = "--dp-size 2 --enable-dp-attention" if is_before_1 else "--attn-dp-size 2"
    with server.running(4, flags):
        assert server.share_of_right_answers() == 1
    real = served.ROUNDS * sum(topic.counts for topic in reference.topics)
    counted = mp.read_trace(server.trace).sum(0)  # with padding, but not once for each rank
    assert (real <= counted).all() and counted.sum() < 1.9 * real.sum()
    assert server.totals()["copies"] > 0 == server.totals()["errors"]
    assert "cannot be hooked" not in server.output.read_text()


def test_the_control_fails_when_ranks_choose_differently(reference, tmp_path):
    server = Sglang(reference, tmp_path, FAULT="ranks choose differently", **served.CHOOSING)
    with server.running():
        assert server.share_of_right_answers() < 0.8
