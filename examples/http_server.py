"""A server of your own: each rank answers on a port of its own, and all share the experts.

    torchrun --nproc-per-node 2 --max-restarts 3 examples/http_server.py MODEL
    curl 127.0.0.1:8001 --data "Once upon a time"
    curl 127.0.0.1:8000/health
    curl 127.0.0.1:8000/metrics

A request may reach any one rank. The others lend their experts, whether or not they are busy. If a
rank dies, torchrun starts them all again, and they go on from the placement that they had learned.
SIGTERM stops it cleanly. It needs prometheus-client.
"""

from __future__ import annotations

import argparse
import json
import os
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import prometheus_client
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import moe_placement as mp


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("model", help="a folder or hub id")
    parser.add_argument("--port", type=int, default=8000, help="each rank adds its local rank")
    parser.add_argument(
        "--state", default="state.safetensors", help="where to keep what is learned"
    )
    parser.add_argument("--timeout", type=float, default=300, help="seconds to wait for a rank")
    args = parser.parse_args()

    local_rank = int(os.environ.get("LOCAL_RANK", 0))
    device = f"cuda:{local_rank}" if torch.cuda.is_available() else "cpu"
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    model = AutoModelForCausalLM.from_pretrained(args.model).to(device)
    # This script makes no collective calls of its own, so it may lend under NCCL too.
    runtime = mp.attach(model, lend=True, autosave=args.state, metrics=True, timeout=args.timeout)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            try:
                prompt = self.rfile.read(int(self.headers["Content-Length"])).decode()
                inputs = tokenizer(prompt, return_tensors="pt").to(device)
                tokens = model.generate(**inputs, max_new_tokens=16)
                status, text = 200, tokenizer.decode(tokens[0])
            except Exception as error:  # it harms no other request
                status, text = 500, repr(error)
            self.answer(status, text)

        def do_GET(self) -> None:
            if self.path == "/health":
                now = runtime.status()
                self.answer(503 if now.state == "finished" else 200, json.dumps(now._asdict()))
            elif self.path == "/metrics":
                self.answer(200, prometheus_client.generate_latest().decode())
            else:
                self.answer(404, "there are /health and /metrics")

        def answer(self, status: int, text: str) -> None:
            self.send_response(status)
            self.send_header("Content-Type", "text/plain; charset=utf-8")
            self.end_headers()
            self.wfile.write(text.encode())

    server = ThreadingHTTPServer(("127.0.0.1", args.port + local_rank), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    while runtime.status().state != "finished":
        time.sleep(0.5)
    sys.exit(f"serving has ended: {runtime.status().reason}")  # so that a supervisor restarts it


if __name__ == "__main__":
    main()
