title: Keytrail Privileged Export
id: 1c30d498-1af4-421f-83af-88c166ec4eed
status: experimental
description: A key was released to an administrator or another key service, past the sharing rules.
tags:
  - attack.collection
  - attack.t1530
logsource:
  product: keytrail
  service: ocsf
detection:
  selection:
    class_uid: 6003
    api.operation:
      - privilegedunwrap
      - privilegedprivatekeydecrypt
    status_id: 1
  condition: selection
falsepositives:
  - Planned eDiscovery exports and migrations
level: high
