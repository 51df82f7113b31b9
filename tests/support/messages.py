"""Real J2735 messages, with what another decoder made of them."""

import json

from tests.support.needs import shared_file


def sample_rows(name):
    return [json.loads(line) for line in shared_file(f"data/j2735/{name}.jsonl").read_text().splitlines()]
