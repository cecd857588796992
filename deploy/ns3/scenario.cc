// One eNodeB and its UEs. Prints, as JSON, what ns-3's own traces measured on the uplink.

#include <ns3/applications-module.h>
#include <ns3/core-module.h>
#include <ns3/internet-module.h>
#include <ns3/lte-module.h>
#include <ns3/mobility-module.h>

#include <fstream>
#include <iostream>
#include <map>
#include <nlohmann/json.hpp>

using namespace ns3;

namespace
{

constexpr double NEAREST_M = 150, FARTHEST_M = 600;
constexpr double WARM_UP_S = 0.5;
constexpr uint32_t PACKET_BYTES = 500;

struct Options
{
    uint32_t users = 10, rbs = 25, seed = 1;
    double seconds = 3, rateKbps = 500, antennaGainDb = 10;
    std::string scheduler = "ns3::HttpUplinkScheduler", traffic = "full", fading;
    bool powerControl = false;
};

std::map<uint16_t, uint64_t> g_bytesByRnti;
uint64_t g_firstTries = 0, g_firstFailures = 0;

void
CountPdu(uint16_t rnti, uint8_t, uint32_t bytes, uint64_t)
{
    g_bytesByRnti[rnti] += bytes;
}

void
CountBlock(PhyReceptionStatParameters block)
{
    g_firstTries += block.m_ndi;
    g_firstFailures += block.m_ndi && !block.m_correctness;
}

void
StartMeasuring()
{
    std::string device = "/NodeList/*/DeviceList/*/";
    Config::ConnectWithoutContextFailSafe(
        device + "LteEnbRrc/UeMap/*/DataRadioBearerMap/*/LteRlc/RxPDU",
        MakeCallback(&CountPdu));
    Config::ConnectWithoutContext(
        device + "ComponentCarrierMap/*/LteEnbPhy/UlSpectrumPhy/UlPhyReception",
        MakeCallback(&CountBlock));
}

Ptr<LteHelper>
MakeRadio(const Options& options)
{
    uint32_t srsPeriodTtis = 5;
    while (srsPeriodTtis <= options.users) // one UE sounds in each TTI
    {
        srsPeriodTtis *= 2;
    }
    Config::SetDefault("ns3::LteEnbRrc::SrsPeriodicity", UintegerValue(srsPeriodTtis));
    Config::SetDefault("ns3::LteEnbPhy::TxPower", DoubleValue(46));
    Config::SetDefault("ns3::LteUePhy::TxPower", DoubleValue(23));
    Config::SetDefault("ns3::LteUePhy::EnableUplinkPowerControl", BooleanValue(options.powerControl));

    auto lte = CreateObject<LteHelper>();
    lte->SetSchedulerType(options.scheduler);
    lte->SetEnbDeviceAttribute("UlBandwidth", UintegerValue(options.rbs));
    lte->SetEnbDeviceAttribute("DlBandwidth", UintegerValue(options.rbs));
    // COST-231 Hata at 2 GHz from a 30 m mast, as in the emulator, less the antenna's gain.
    lte->SetAttribute("PathlossModel", StringValue("ns3::LogDistancePropagationLossModel"));
    lte->SetPathlossModelAttribute("Exponent", DoubleValue(3.52));
    lte->SetPathlossModelAttribute("ReferenceDistance", DoubleValue(100));
    lte->SetPathlossModelAttribute("ReferenceLoss", DoubleValue(105.5 - options.antennaGainDb));
    lte->SetAttribute("FadingModel", StringValue("ns3::TraceFadingLossModel"));
    lte->SetFadingModelAttribute("TraceFilename", StringValue(options.fading));
    lte->SetFadingModelAttribute("RbNum", UintegerValue(options.rbs));
    lte->SetFadingModelAttribute("WindowSize", TimeValue(Seconds(4)));
    return lte;
}

// Evenly over a ring around the eNodeB. They stay there: speed is in the fading trace.
void
Place(NodeContainer enb, NodeContainer ues)
{
    auto positions = CreateObject<ListPositionAllocator>();
    auto random = CreateObject<UniformRandomVariable>();
    random->SetStream(0);
    positions->Add(Vector(0, 0, 0));
    for (uint32_t ue = 0; ue < ues.GetN(); ++ue)
    {
        double distanceM = std::sqrt(random->GetValue(NEAREST_M * NEAREST_M, FARTHEST_M * FARTHEST_M));
        positions->Add(Vector(distanceM * std::cos(ue), distanceM * std::sin(ue), 0));
    }
    MobilityHelper mobility;
    mobility.SetPositionAllocator(positions);
    mobility.Install(NodeContainer(enb, ues));
}

// UDP from each UE to the gateway.
void
SendAtConstantRate(Ptr<EpcHelper> core, NodeContainer ues, NetDeviceContainer devices, double rateKbps)
{
    InternetStackHelper().Install(ues);
    core->AssignUeIpv4Address(devices);
    Ipv4Address gateway = core->GetUeDefaultGatewayAddress();
    UdpServerHelper(9).Install(core->GetPgwNode());
    UdpClientHelper sender(gateway, 9);
    sender.SetAttribute("MaxPackets", UintegerValue(UINT32_MAX));
    sender.SetAttribute("PacketSize", UintegerValue(PACKET_BYTES));
    sender.SetAttribute("Interval", TimeValue(Seconds(8e-3 * PACKET_BYTES / rateKbps)));
    sender.Install(ues).Start(Seconds(WARM_UP_S / 2));
}

} // namespace

int
main(int argc, char* argv[])
{
    Options options;
    CommandLine flags;
    flags.AddValue("users", "UEs, up to 319", options.users);
    flags.AddValue("rbs", "6, 15, 25, 50, 75 or 100", options.rbs);
    flags.AddValue("seed", "Sets the UEs' places, fading and errors", options.seed);
    flags.AddValue("seconds", "Simulated time that is measured", options.seconds);
    flags.AddValue("traffic", "full or constant", options.traffic);
    flags.AddValue("rate-kbps", "Each UE's constant rate", options.rateKbps);
    flags.AddValue("antenna-gain-db", "Net of cables and walls", options.antennaGainDb);
    flags.AddValue("fading", "A trace in dB: a row of 10,000 samples for each RB", options.fading);
    flags.AddValue("scheduler", "Its ns-3 type", options.scheduler);
    flags.AddValue("power-control", "ns-3's own, for its own schedulers", options.powerControl);
    flags.Parse(argc, argv);
    if (!std::ifstream(options.fading)) // ns-3 itself would carry on, and deliver nothing
    {
        std::cerr << "error: cannot read the fading trace '" << options.fading << "'\n";
        return 1;
    }
    RngSeedManager::SetRun(options.seed);

    Ptr<LteHelper> lte = MakeRadio(options);
    Ptr<EpcHelper> core;
    if (options.traffic != "full")
    {
        lte->SetEpcHelper(core = CreateObject<PointToPointEpcHelper>());
    }
    NodeContainer enb(1), ues(options.users);
    Place(enb, ues);
    NetDeviceContainer enbDevices = lte->InstallEnbDevice(enb), ueDevices = lte->InstallUeDevice(ues);
    lte->AssignStreams(NetDeviceContainer(enbDevices, ueDevices), 1);
    if (core)
    {
        SendAtConstantRate(core, ues, ueDevices, options.rateKbps);
    }
    lte->Attach(ueDevices, enbDevices.Get(0));
    if (!core) // without a core network, ns-3's RLC keeps every buffer full
    {
        lte->ActivateDataRadioBearer(ueDevices, EpsBearer(EpsBearer::NGBR_VIDEO_TCP_DEFAULT));
    }

    Simulator::Schedule(Seconds(WARM_UP_S), &StartMeasuring);
    Simulator::Stop(Seconds(WARM_UP_S + options.seconds));
    Simulator::Run();
    std::vector<double> userMbps;
    for (uint32_t ue = 0; ue < options.users; ++ue)
    {
        uint16_t rnti = DynamicCast<LteUeNetDevice>(ueDevices.Get(ue))->GetRrc()->GetRnti();
        userMbps.push_back(8e-6 * g_bytesByRnti[rnti] / options.seconds);
    }
    nlohmann::json measured = {{"user_mbps", userMbps},
                               {"first_tries", g_firstTries},
                               {"first_failures", g_firstFailures}};
    std::cout << measured << std::endl;
    Simulator::Destroy();
}
