title: Keytrail Serious Finding
id: bf21d163-86ed-46e0-8aa6-2b8345bfe303
status: experimental
description: Keytrail's auditor opened or revised a finding of high or critical severity.
logsource:
  product: keytrail
  service: ocsf
detection:
  selection:
    class_uid: 2004
    severity_id|gte: 4
  condition: selection
falsepositives:
  - Automated accounts that have no exemption yet
level: high
