// An ns-3 LTE MAC scheduler that leaves the downlink to ns-3's proportional fair scheduler, and
// asks the uplink-scheduler service for each uplink TTI. See docs/ns3.md.

#pragma once

#include <ns3/lte-enb-net-device.h>
#include <ns3/lte-ue-phy.h>
#include <ns3/pf-ff-mac-scheduler.h>

#include <map>
#include <memory>
#include <nlohmann/json.hpp>
#include <optional>
#include <string>
#include <vector>

namespace httplib
{
class Client;
}

namespace ns3
{

// It stands between the MAC and its base class, in both directions.
class HttpUplinkScheduler : public PfFfMacScheduler,
                            private FfMacSchedSapProvider,
                            private FfMacSchedSapUser
{
  public:
    static TypeId GetTypeId();
    HttpUplinkScheduler();
    ~HttpUplinkScheduler() override;

    void SetFfMacSchedSapUser(FfMacSchedSapUser* mac) override;
    FfMacSchedSapProvider* GetFfMacSchedSapProvider() override;

  private:
    struct Block
    {
        UlDciListElement_s dci;
        int tries;
    };

    struct User
    {
        Ptr<LteUePhy> phy;
        double maxPowerDbm{0};
        std::vector<double> gainsDb; // empty until the first SRS
        uint32_t bufferBytes{0};
        bool isNew{true}; // the service may remember an earlier UE with this RNTI
        std::optional<bool> crcOk;
        std::optional<Block> failed;    // to be sent again in this TTI
        std::map<uint64_t, Block> sent; // by the TTI of the decision
    };

    // The uplink is ours.
    void SchedUlTriggerReq(const SchedUlTriggerReqParameters& params) override;
    void SchedUlCqiInfoReq(const SchedUlCqiInfoReqParameters& params) override;
    void SchedUlMacCtrlInfoReq(const SchedUlMacCtrlInfoReqParameters& params) override;
    void SchedDlConfigInd(const SchedDlConfigIndParameters& params) override;

    // The rest passes through.
    // clang-format off
    void SchedDlRlcBufferReq(const SchedDlRlcBufferReqParameters& p) override { m_stock->SchedDlRlcBufferReq(p); }
    void SchedDlPagingBufferReq(const SchedDlPagingBufferReqParameters& p) override { m_stock->SchedDlPagingBufferReq(p); }
    void SchedDlMacBufferReq(const SchedDlMacBufferReqParameters& p) override { m_stock->SchedDlMacBufferReq(p); }
    void SchedDlTriggerReq(const SchedDlTriggerReqParameters& p) override { m_stock->SchedDlTriggerReq(p); }
    void SchedDlRachInfoReq(const SchedDlRachInfoReqParameters& p) override { m_stock->SchedDlRachInfoReq(p); }
    void SchedDlCqiInfoReq(const SchedDlCqiInfoReqParameters& p) override { m_stock->SchedDlCqiInfoReq(p); }
    void SchedUlNoiseInterferenceReq(const SchedUlNoiseInterferenceReqParameters& p) override { m_stock->SchedUlNoiseInterferenceReq(p); }
    void SchedUlSrInfoReq(const SchedUlSrInfoReqParameters& p) override { m_stock->SchedUlSrInfoReq(p); }
    void SchedUlConfigInd(const SchedUlConfigIndParameters& p) override { m_mac->SchedUlConfigInd(p); }
    // clang-format on

    void Connect();
    void NoteDecoding(const std::vector<UlInfoListElement_s>& results);
    nlohmann::json WriteRequest();
    nlohmann::json Post(const nlohmann::json& request);
    UlDciListElement_s ApplyGrant(const nlohmann::json& grant);
    Ptr<LteUePhy> FindPhy(uint16_t rnti) const;

    std::string m_url, m_solver, m_objective, m_adaptation;
    double m_targetRateBps{0}, m_maxBler{0};
    uint32_t m_budgetUs{0};

    FfMacSchedSapProvider* m_stock;
    FfMacSchedSapUser* m_mac{nullptr};
    LteEnbNetDevice* m_device{nullptr}; // which owns us
    std::unique_ptr<httplib::Client> m_client;
    std::string m_path;
    std::map<uint16_t, User> m_users;
    std::vector<int> m_msg3Rbs;
    uint64_t m_tti{0};
};

} // namespace ns3
