# Prometheus alert rules. Give the replicas of each model a job of their own.
groups:
  - name: wideband
    rules:
      - alert: WidebandStoreDown
        expr: wideband_store_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The store does not answer, is full or is damaged.
      - alert: WidebandNoLeader
        expr: sum by (job) (wideband_leader) != 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: No one replica closes the reward windows.
      - alert: WidebandLearningStalled
        expr: wideband_health_problem{problem="learning_stalled"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Decisions that are due are not being learned.
      - alert: WidebandRewardsStopped
        expr: wideband_health_problem{problem="rewards_stopped"} == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Every decision is learned as a miss. Pause learning, and check the tracking.
      - alert: WidebandWorseThanHoldout
        expr: wideband_health_problem{problem="worse_than_holdout"} == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The model earns less than the holdout.
      - alert: WidebandLowRecall
        expr: wideband_health_problem{problem="low_recall"} == 1
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: The approximate index misses many of the best items.
      - alert: WidebandFlagsDiffer
        expr: wideband_health_problem{problem="flags_differ"} == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: This replica's flags differ from the leader's.
      - alert: WidebandRequestsRefused
        expr: rate(wideband_errors_total{status=~"429|503|507"}[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Overload, a failing store, or no room.
      - alert: WidebandCheckpointsFail
        expr: increase(wideband_checkpoint_failures_total[10m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The model cannot be saved, so nothing can be deleted either.
      - alert: WidebandLearningBehind
        expr: wideband_learning_backlog > 10000 and deriv(wideband_learning_backlog[10m]) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Learning is paused or cannot keep up.
      - alert: WidebandReplicaBehind
        expr: wideband_model_lag > 10000
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: This replica decides with an old model.
      - alert: WidebandDecisionsUnlearned
        expr: increase(wideband_unlearned_decisions_total[10m]) > 0
        for: 0m
        labels:
          severity: warning
        annotations:
          summary: Stored decisions are corrupt or do not fit the model.
      - alert: WidebandRewardsLate
        expr: >
          rate(wideband_late_rewards_total[30m]) - rate(wideband_revisions_total[30m])
          > 0.05 * rate(wideband_rewards_total[30m])
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: The reward window is too short.
      - alert: WidebandClockJumped
        expr: increase(wideband_clock_jumps_total[10m]) + increase(wideband_corrected_times_total[10m]) > 0
        for: 0m
        labels:
          severity: warning
        annotations:
          summary: The store's clock has jumped.
