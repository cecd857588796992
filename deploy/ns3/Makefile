# The headers of ns-3.37 do not compile as C++20. Those of 3.42 need it, and those of 3.46 may need C++23.
NS3_MINOR := $(shell echo NS3_VERSION_MINOR | $(CXX) $(CPPFLAGS) -E -P -include ns3/version-defines.h - 2>/dev/null | tail -n 1)
STANDARD := $(if $(filter 3% 40 41,$(NS3_MINOR)),c++17,$(if $(filter 42 43 44 45,$(NS3_MINOR)),c++20,c++23))
CXXFLAGS += -std=$(STANDARD) -O1 -Wall $(shell pkg-config --cflags cpp-httplib)
NS3_MODULES := lte spectrum propagation mobility applications internet network core
LDLIBS := $(NS3_MODULES:%=-lns3-%) $(shell pkg-config --libs cpp-httplib) -pthread

build/scenario: build/scenario.o build/http-uplink-scheduler.o
	$(CXX) -o $@ $^ $(LDLIBS)

build/http-uplink-scheduler.o: http-uplink-scheduler.h

build/%.o: %.cc
	mkdir -p build
	$(CXX) $(CPPFLAGS) $(CXXFLAGS) -c -o $@ $<
