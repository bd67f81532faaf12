# Builds the peers into OUT. JARS and VENV are what scripts/peers fetched.
ROOT := ../../target/peers
OUT := $(ROOT)/build
JARS := $(ROOT)/jars/*
VENV := $(ROOT)/venv
SHIPPED := $(wildcard ../../dist/java/orbgate/*.java)
CACHING := ../../gateway/src/cascade/caching.idl
BOARD := ../../examples/bulletin-board/board.idl
TICKETS := ../../examples/tickets/tickets.idl
LIBS := -lomniORB4 -lomniDynamic4 -lomnithread -pthread
CXXFLAGS := -std=c++17 -w -I. -I$(OUT)

all: $(OUT)/probe $(OUT)/matrix $(OUT)/java.done $(OUT)/python.done $(OUT)/caching.done

$(OUT)/%SK.cc: %.idl cases.def
	mkdir -p $(OUT)
	omniidl -bcxx -Wba -C$(OUT) $<

# The probe is the peer of the benchmarks too, so it is optimised.
$(OUT)/probe: probe.cc $(OUT)/probeSK.cc
	$(CXX) $(CXXFLAGS) -O2 -o $@ $^ -lomnisslTP4 -lssl -lcrypto $(LIBS)

$(OUT)/matrix: matrix.cc $(OUT)/matrixSK.cc
	$(CXX) $(CXXFLAGS) -o $@ $^ $(OUT)/matrixDynSK.cc $(LIBS)

# JacORB's preprocessor has no macros with arguments.
$(OUT)/java.done: probe.idl matrix.idl cases.def $(CACHING) $(BOARD) $(wildcard *.java) $(SHIPPED)
	rm -rf $(OUT)/java && mkdir -p $(OUT)/java
	cpp -P -DJACORB matrix.idl > $(OUT)/java/matrix.idl
	java -cp '$(JARS)' org.jacorb.idl.parser -d $(OUT)/java probe.idl $(OUT)/java/matrix.idl $(CACHING) $(BOARD)
	javac -nowarn -cp '$(JARS)' -d $(OUT)/java *.java $(SHIPPED) $(OUT)/java/*/*.java
	touch $@

$(OUT)/python.done: matrix.idl cases.def $(CACHING) $(TICKETS)
	mkdir -p $(OUT)/python
	$(VENV)/bin/omniidl -bpython -DOMNIORBPY -C$(OUT)/python matrix.idl $(CACHING) $(TICKETS)
	touch $@

$(OUT)/caching.done: $(CACHING)
	mkdir -p $(OUT)
	omniidl -bcxx -C$(OUT) $<
	$(CXX) $(CXXFLAGS) -fsyntax-only $(OUT)/cachingSK.cc
	touch $@

.SECONDARY:
