title: Keytrail Token for Another Key Service
id: e815e0f8-a985-41d4-b6f2-aa3935124ae7
status: experimental
description: Google issued the token for another URL, which suggests a relay in front of the key service.
tags:
  - attack.credential-access
  - attack.t1557
logsource:
  product: keytrail
  service: ocsf
detection:
  selection:
    class_uid: 6003
    status_detail: wrong_kacls_url
  condition: selection
falsepositives:
  - The service's url differs from the one in the Admin console
level: high
