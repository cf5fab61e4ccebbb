import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses endless retention, as managed clusters may, for topics with "capped" in their names. */
public class RetentionPolicy implements CreateTopicPolicy {
    @Override
    public void validate(RequestMetadata request) {
        if (request.topic().contains("capped") && "-1".equals(request.configs().get("retention.ms"))) {
            throw new PolicyViolationException("retention.ms must be at most 30 days");
        }
    }

    @Override
    public void configure(Map<String, ?> configs) {}

    @Override
    public void close() {}
}
