"""Kill the server again and again under load, and count what was lost, changed or doubled. It exits with 1 on any."""

import argparse
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

from _common import ROOT

sys.path.remove(str(ROOT.resolve() / "benchmarks"))  # its service.py would hide the tests' package
sys.path.insert(0, str(ROOT / "tests"))
from service.harness import Postgres, pooled
from service.servers import Commands, Forker, kills_under_load

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1_000)
    parser.add_argument("--postgres", action="store_true", help="Two servers on a PostgreSQL of its own, not SQLite.")
    options = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (protocol := folder / "protocol.json").write_text(pooled().text(), encoding="utf-8")
        db = str(folder / "trial.db")
        if options.postgres:
            stack.callback((postgres := Postgres(stack.enter_context(tempfile.TemporaryDirectory()))).stop)
            db = postgres.new_database()
        forker = stack.enter_context(closing(Forker(protocol)))
        servers = [stack.enter_context(closing(Commands(forker, folder))) for _ in range(1 + options.postgres)]
        counts = kills_under_load(servers, protocol, db, options.kills)
    print(f"{options.kills:,} kills:", ", ".join(f"{count:,} {name}" for name, count in counts.items()))
    sys.exit(any(counts[name] for name in ("lost", "changed", "doubled", "mismatches")))
