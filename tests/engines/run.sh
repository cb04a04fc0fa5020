#!/usr/bin/env bash
# Run the plugins inside the engines that install.sh put under .venv-engines.
set -euo pipefail
cd "$(dirname "$0")"
home="$(cd ../../.venv-engines && pwd)"
source ./offline.env

# Each file is a program for some gloo ranks. Running it from here keeps the checkout off the path,
# so the engines find the installed plugins through their entry points.
on_ranks() {
  "$home/$2/bin/python" -m torch.distributed.run --nproc-per-node "$1" \
    --master-addr 127.0.0.1 --master-port "${MASTER_PORT:-29541}" "$3"
}

# A release that is not its environment's own runs on that one's packages.
for release in vllm vllm-0.33.0 vllm-0.34.0 vllm-0.35.0 sglang sglang-1.0.1; do
  engine="${release%%-*}"
  PYTHONPATH="$home/$release:${engine}_cpu" on_ranks 2 "$engine" "in_$engine.py"
  PYTHONPATH="$home/$release:${engine}_cpu" on_ranks 4 "$engine" "resizing_$engine.py"
done

# Whole servers, over HTTP. They print the copies and the balance that they saw.
for release in vllm sglang sglang-1.0.1; do
  engine="${release%%-*}"
  PYTHONPATH="$home/$release" "$home/$engine/bin/python" -m pytest -c /dev/null --rootdir . \
    -p no:cacheprovider -q -s "${engine}_cpu"
done
