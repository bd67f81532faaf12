"""A bank on omniORB that knows nothing of the gateway. It writes its IOR to bank.ior."""

import os
import sys
import time
from pathlib import Path
from typing import Any

from omniORB import CORBA

from stubs import Bank, Bank__POA

DATABASE_SECONDS = 0.002


def query() -> None:
    time.sleep(DATABASE_SECONDS)


class AmountIterator(Bank__POA.AmountIterator):  # type: ignore[name-defined]
    def __init__(self, amounts: list[int]) -> None:
        self.amounts = amounts

    def next_one(self) -> tuple[bool, int]:
        return (True, self.amounts.pop(0)) if self.amounts else (False, 0)

    def destroy(self) -> None:
        poa.deactivate_object(poa.servant_to_id(self))


class Account(Bank__POA.Account):  # type: ignore[name-defined]
    def __init__(self, name: str) -> None:
        self.name = name
        self.amounts = [10_000]

    def _get_owner(self) -> str:
        query()
        return self.name

    def balance(self) -> int:
        query()
        return sum(self.amounts)

    def credit_limit(self, caller_pid: int) -> int:
        return self.balance() // 2

    def statement(self, how_many: int) -> tuple[list[int], Any]:
        query()
        first, rest = self.amounts[:how_many], self.amounts[how_many:]
        return first, AmountIterator(rest)._this() if rest else None

    def deposit(self, cents: int) -> None:
        query()
        self.amounts.append(cents)


class Ledger(Bank__POA.Ledger):  # type: ignore[name-defined]
    def total(self) -> int:
        query()
        return sum(sum(account.amounts) for account in accounts.values())

    def clock(self) -> float:
        return time.time()

    def transfer(self, payer: Any, payee: Any, cents: int) -> None:
        poa.reference_to_servant(payer).deposit(-cents)
        poa.reference_to_servant(payee).deposit(cents)


class Branch(Bank__POA.Branch):  # type: ignore[name-defined]
    def _get_books(self) -> Any:
        return ledger._this()

    def find(self, name: str) -> Any:
        query()
        if name not in accounts:
            raise Bank.NoSuchAccount(name)
        return accounts[name]._this()


accounts = {f"customer{n}": Account(f"customer{n}") for n in range(20)}
ledger = Ledger()
orb = CORBA.ORB_init([*sys.argv, "-ORBendPoint", "giop:tcp:127.0.0.1:"])
poa = orb.resolve_initial_references("RootPOA")
poa.the_POAManager.activate()
Path("bank.ior.new").write_text(orb.object_to_string(Branch()._this()) + "\n")
os.replace("bank.ior.new", "bank.ior")
print("The bank is open. Its reference is in bank.ior.", flush=True)
orb.run()
