title: Keytrail Forged Token
id: c895ea83-8d5a-46d7-ab1e-07ed9145c955
status: experimental
description: A token named a trusted issuer and key, and its signature did not hold.
tags:
  - attack.credential-access
  - attack.t1606
logsource:
  product: keytrail
  service: ocsf
detection:
  selection:
    class_uid: 6003
    status_detail: bad_signature
  condition: selection
falsepositives:
  - An identity provider replaced a key and kept its key id
level: medium
