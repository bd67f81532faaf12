"""Tellers at work. It keeps books of its own, and stops at the first answer that differs."""

import argparse
import random
import time
from pathlib import Path
from typing import Any

from omniORB import CORBA

from stubs import Bank

TELLERS = [4101, 4102, 4103]


def check(what: str, answer: object, expected: object) -> None:
    if answer != expected:
        raise SystemExit(f"wrong answer: {what} is {answer}, not {expected}")


def serve_customer(branch: Any, books: dict[str, int], dice: random.Random) -> None:
    name, other = dice.choices(list(books), [1 / (n + 1) for n in range(len(books))], k=2)
    account, cents, errand = branch.find(name), dice.randrange(1, 500), dice.random()
    check("an owner", account.owner, name)
    check("a balance", account.balance(), books[name])
    if errand < 0.08:
        account.deposit(cents)
        books[name] += cents
    elif errand < 0.14:
        branch.books.transfer(account, branch.find(other), cents)
        books[name] -= cents
        books[other] += cents
    elif errand < 0.19:
        _, rest = account.statement(2)
        if rest is not None:
            rest.next_one()
            rest.destroy()
    elif errand < 0.25:
        branch.books.clock()
    elif errand < 0.6:
        check("the total", branch.books.total(), sum(books.values()))
    else:
        check("a limit", account.credit_limit(dice.choice(TELLERS)), books[name] // 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ior_file", type=Path, help="the bank's, or the gateway's")
    parser.add_argument("--customers", type=int, default=500)
    parser.add_argument("--seed", type=int)
    arguments = parser.parse_args()

    reference = CORBA.ORB_init().string_to_object(arguments.ior_file.read_text().strip())
    branch, dice = reference._narrow(Bank.Branch), random.Random(arguments.seed)
    books = {f"customer{n}": branch.find(f"customer{n}").balance() for n in range(20)}
    started = time.monotonic()
    for _ in range(arguments.customers):
        serve_customer(branch, books, dice)
    seconds = time.monotonic() - started
    print(f"{arguments.customers} customers in {seconds:.2f} s, and every answer was right.")


main()
