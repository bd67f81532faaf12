"""Registers the hall of examples/tickets at one node, and buys its seats at another."""

import sys
from pathlib import Path

import Orbgate
import Tickets
from omniORB import CORBA


def buy(hall: CORBA.Object, seat: int, who: str) -> Orbgate.Step:
    values = [CORBA.Any(CORBA.TC_ulong, seat), CORBA.Any(Tickets._tc_Name, who)]
    return Orbgate.Step(hall, "buy", values)


def main() -> None:
    module, idl, *urls = sys.argv[1:]
    orb = CORBA.ORB_init()
    root, near = (orb.string_to_object(url)._narrow(Orbgate.CachingService) for url in urls)
    code, text = Path(module).read_bytes(), Path(idl).read_text()
    what = Orbgate.ActiveObject(code, bytes(3 * 16), text, "Tickets::Hall", ["free_seat", "buyer"])
    registered = root.register_object(what, Orbgate.Policies(Orbgate.BY_ROOT, 0, "", [], []))
    hall = near.copy_object(registered)._narrow(Tickets.Hall)

    print("free", hall.free_seat())
    hall.buy(0, "Zoë")
    try:
        hall.buy(0, "Ann")
    except Tickets.Taken as taken:
        print("taken by", taken.buyer)
    try:
        near.update_atomically([buy(hall, 1, "Ann"), buy(hall, 0, "Bob")], 0)
    except Orbgate.Aborted as aborted:
        print("aborted at", aborted.position)
    print("free", hall.free_seat())

    fence = near.lock(hall, Orbgate.WRITE_LOCK, 60_000, 60_000)
    near.update_atomically([buy(hall, 1, "Ann"), buy(hall, 2, "Bob")], fence)
    near.unlock(hall, fence)
    print("buyers", *(registered._narrow(Tickets.Hall).buyer(seat) for seat in range(3)))
    print("free", hall.free_seat())
    near.unregister_object(hall)
    print("gone" if hall._non_existent() else "still there")


main()
