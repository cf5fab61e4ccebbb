title: Keytrail Allowed Unwrap
id: 4129b7d5-1aae-4661-91a8-c403bd084d23
name: keytrail_allowed_unwrap
status: experimental
description: A user opened an encrypted resource. It only feeds the correlation below.
logsource:
  product: keytrail
  service: ocsf
detection:
  selection:
    class_uid: 6003
    api.operation: unwrap
    status_id: 1
  condition: selection
level: informational
---
title: Keytrail Bulk Unwrap
id: 4a3c4309-c283-4b09-91bd-885bda605b02
status: experimental
description: One user opened 50 different resources in 5 minutes. Unlike the auditor's burst rule, it knows no habits.
tags:
  - attack.collection
  - attack.t1530
correlation:
  type: value_count
  rules:
    - keytrail_allowed_unwrap
  group-by:
    - actor.user.name
  timespan: 5m
  condition:
    field: resources.uid
    gte: 50
falsepositives:
  - Backup and synchronisation accounts
level: high
