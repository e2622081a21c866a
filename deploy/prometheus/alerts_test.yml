# Run with: promtool test rules deploy/prometheus/alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a certain violation fires at once, and an uncertain one only if it lasts
    interval: 1m
    input_series:
      - {series: 'veriproxy_violations{invariant="loop"}', values: 0 1 1 0x20}
      - {series: 'veriproxy_uncertain_violations{invariant="loop"}', values: 0x20}
      - {series: 'veriproxy_violations{invariant="acl"}', values: 1x20}
      - {series: 'veriproxy_uncertain_violations{invariant="acl"}', values: 1x20}
    alert_rule_test:
      - {eval_time: 0m, alertname: VeriproxyViolation, exp_alerts: []}
      - eval_time: 1m
        alertname: VeriproxyViolation
        exp_alerts:
          - exp_labels: {severity: critical, invariant: loop}
            exp_annotations: {summary: "The network violates loop"}
      - {eval_time: 3m, alertname: VeriproxyViolation, exp_alerts: []}
      - {eval_time: 14m, alertname: VeriproxyUndecided, exp_alerts: []}
      - eval_time: 15m
        alertname: VeriproxyUndecided
        exp_alerts:
          - exp_labels: {severity: warning, invariant: acl}
            exp_annotations: {summary: "The proxy can't tell whether acl holds"}

  - name: a blocked change fires for a while, and one that passes never
    interval: 1m
    input_series:
      - {series: 'veriproxy_changes_total{switch="s1",verdict="block"}', values: 0 0 1x10}
      - {series: 'veriproxy_changes_total{switch="s2",verdict="pass"}', values: 0+9x12}
    alert_rule_test:
      - {eval_time: 1m, alertname: VeriproxyChangesBlocked, exp_alerts: []}
      - eval_time: 2m
        alertname: VeriproxyChangesBlocked
        exp_alerts:
          - exp_labels: {severity: warning, switch: s1, verdict: block}
            exp_annotations: {summary: "Changes to s1 were blocked, so it lacks rules that its controller wants"}
      - {eval_time: 8m, alertname: VeriproxyChangesBlocked, exp_alerts: []}

  - name: a disconnected switch is not also called uncertain
    interval: 1m
    input_series:
      - {series: 'veriproxy_connections{switch="s1"}', values: 0x6}
      - {series: 'veriproxy_uncertain_switches{switch="s1"}', values: 1x6}
      - {series: 'veriproxy_connections{switch="s2"}', values: 1x6}
      - {series: 'veriproxy_uncertain_switches{switch="s2"}', values: 1x6}
    alert_rule_test:
      - {eval_time: 1m, alertname: VeriproxySwitchDisconnected, exp_alerts: []}
      - eval_time: 2m
        alertname: VeriproxySwitchDisconnected
        exp_alerts:
          - exp_labels: {severity: warning, switch: s1}
            exp_annotations: {summary: "s1 has no connection to a controller"}
      - {eval_time: 4m, alertname: VeriproxySwitchUncertain, exp_alerts: []}
      - eval_time: 5m
        alertname: VeriproxySwitchUncertain
        exp_alerts:
          - exp_labels: {severity: warning, switch: s2}
            exp_annotations: {summary: "s2 is connected, but the model may not match its tables"}

  - name: several switches need a link, and one alone needs none
    interval: 1m
    input_series:
      - {series: 'veriproxy_connections{instance="a",switch="s1"}', values: 1x8}
      - {series: 'veriproxy_connections{instance="a",switch="s2"}', values: 1x8}
      - {series: 'veriproxy_links{instance="a",origin="configured"}', values: 0x8}
      - {series: 'veriproxy_links{instance="a",origin="discovered"}', values: 0x5 2 2}
      - {series: 'veriproxy_connections{instance="b",switch="s1"}', values: 1x8}
      - {series: 'veriproxy_links{instance="b",origin="configured"}', values: 0x8}
    alert_rule_test:
      - eval_time: 5m
        alertname: VeriproxyNoLinks
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "No links are known, so no loop between switches can be found"}
      - {eval_time: 6m, alertname: VeriproxyNoLinks, exp_alerts: []}

  - name: only warnings about peers and limits fire
    interval: 1m
    input_series:
      - {series: 'veriproxy_warnings_total{kind="takeover"}', values: 0 0 1}
      - {series: 'veriproxy_warnings_total{kind="no-links"}', values: 0 1 1}
    alert_rule_test:
      - {eval_time: 1m, alertname: VeriproxyWarnings, exp_alerts: []}
      - eval_time: 2m
        alertname: VeriproxyWarnings
        exp_alerts:
          - exp_labels: {severity: warning, kind: takeover}
            exp_annotations: {summary: "The log has warnings of the kind takeover"}

  - name: the proxy is down only after a minute, and other jobs don't count
    interval: 1m
    input_series:
      - {series: 'up{job="veriproxy"}', values: 1 0 0}
      - {series: 'up{job="node"}', values: 0 0 0}
    alert_rule_test:
      - {eval_time: 1m, alertname: VeriproxyDown, exp_alerts: []}
      - eval_time: 2m
        alertname: VeriproxyDown
        exp_alerts:
          - exp_labels: {severity: critical, job: veriproxy}
            exp_annotations: {summary: "The proxy doesn't answer, so its switches may have no controller"}

  - name: a check that hangs fires with its overruns
    interval: 1m
    input_series:
      - {series: 'veriproxy_model_busy_seconds', values: 0 5 65}
      - {series: 'veriproxy_budget_overruns_total', values: 0 0 3}
    alert_rule_test:
      - {eval_time: 1m, alertname: VeriproxyStuck, exp_alerts: []}
      - {eval_time: 1m, alertname: VeriproxyOverBudget, exp_alerts: []}
      - eval_time: 2m
        alertname: VeriproxyStuck
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "One check has been running for over 30 s"}
      - eval_time: 2m
        alertname: VeriproxyOverBudget
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Changes have waited for their checks for longer than the budget"}

  - name: new errors and losses fire, and a restart doesn't
    interval: 1m
    input_series:
      - {series: 'veriproxy_plugin_errors_total{invariant="mine"}', values: 4 4 0 1}
      - {series: 'veriproxy_lost_events_total', values: 7 7 0 2}
    alert_rule_test:
      - {eval_time: 2m, alertname: VeriproxyPluginErrors, exp_alerts: []}
      - {eval_time: 2m, alertname: VeriproxyEventsLost, exp_alerts: []}
      - eval_time: 3m
        alertname: VeriproxyPluginErrors
        exp_alerts:
          - exp_labels: {severity: warning, invariant: mine}
            exp_annotations: {summary: "mine has raised an exception"}
      - eval_time: 3m
        alertname: VeriproxyEventsLost
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The events file is missing events"}

  - name: a failed reload fires until one succeeds
    interval: 1m
    input_series:
      - {series: 'veriproxy_last_reload_successful', values: 1 0x8 1}
    alert_rule_test:
      - {eval_time: 0m, alertname: VeriproxyReloadFailed, exp_alerts: []}
      - eval_time: 9m
        alertname: VeriproxyReloadFailed
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The last reload failed, so the file is not the configuration in force"}
      - {eval_time: 10m, alertname: VeriproxyReloadFailed, exp_alerts: []}

  - name: the rules of all switches count towards the limit
    interval: 1m
    input_series:
      - {series: 'veriproxy_rules{switch="s1"}', values: 50x7}
      - {series: 'veriproxy_rules{switch="s2"}', values: 40 41x6}
      - {series: 'veriproxy_rules_limit', values: 100x7}
    alert_rule_test:
      - {eval_time: 5m, alertname: VeriproxyNearRuleLimit, exp_alerts: []}
      - eval_time: 6m
        alertname: VeriproxyNearRuleLimit
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The model holds over 90% of the rules that limits.rules allows"}

  - name: a fault fires for its switch until it is repaired
    interval: 1m
    input_series:
      - {series: 'veriproxy_switch_faults{switch="s2"}', values: 0 2 0}
    alert_rule_test:
      - {eval_time: 0m, alertname: VeriproxySwitchFault, exp_alerts: []}
      - eval_time: 1m
        alertname: VeriproxySwitchFault
        exp_alerts:
          - exp_labels: {severity: critical, switch: s2}
            exp_annotations: {summary: "The audit suspects s2 of not doing what its rules say"}
      - {eval_time: 2m, alertname: VeriproxySwitchFault, exp_alerts: []}
