CXXFLAGS += -std=c++20 -O1 -Wall $(shell pkg-config --cflags cpp-httplib)
NS3_MODULES := lte spectrum propagation mobility applications internet network core
LDLIBS := $(NS3_MODULES:%=-lns3-%) $(shell pkg-config --libs cpp-httplib) -pthread

build/scenario: build/scenario.o build/http-uplink-scheduler.o
	$(CXX) -o $@ $^ $(LDLIBS)

build/http-uplink-scheduler.o: http-uplink-scheduler.h

build/%.o: %.cc
	mkdir -p build
	$(CXX) $(CXXFLAGS) -c -o $@ $<
