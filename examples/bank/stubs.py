"""Compiles bank.idl in memory, with the omniidl that lies beside this Python."""

import importlib
import os
import sys
from pathlib import Path

import omniORB

os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
omniORB.importIDL(str(Path(__file__).with_name("bank.idl")))
Bank = importlib.import_module("Bank")
Bank__POA = importlib.import_module("Bank__POA")
