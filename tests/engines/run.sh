#!/usr/bin/env bash
# Run the plugins inside the engines that install.sh put under .venv-engines.
set -euo pipefail
cd "$(dirname "$0")"
home="$(cd ../../.venv-engines && pwd)"
source ./offline.env

# Each file is a program for two gloo ranks. Running it from here keeps the checkout off the path,
# so the engines find the installed plugins through their entry points.
on_two_ranks() {
  "$home/$1/bin/python" -m torch.distributed.run --nproc-per-node 2 \
    --master-addr 127.0.0.1 --master-port "${MASTER_PORT:-29541}" "$2"
}

on_two_ranks vllm in_vllm.py
for version in 0.33.0 0.34.0 0.35.0; do
  PYTHONPATH="$home/vllm-$version" on_two_ranks vllm in_vllm.py
done
on_two_ranks sglang in_sglang.py

# Whole servers, over HTTP. They print the copies and the balance that they saw.
for engine in vllm sglang; do
  "$home/$engine/bin/python" -m pytest -c /dev/null --rootdir . -p no:cacheprovider -q -s "${engine}_cpu"
done
