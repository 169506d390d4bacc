import { z } from 'zod/v3';
import type { Trust } from '../core/certs/trust.js';
import type { FeatureHost, StartFeature } from '../core/feature.js';
import { lazy } from '../core/lazy.js';

export interface DashboardHost extends FeatureHost {
  readonly trust: Pick<Trust, 'clientAuthorities'>;
}

const name = z
  .string()
  .refine((text) => text.isWellFormed() && text !== '' && Buffer.byteLength(text) <= 255, {
    message: 'Expected 1 to 255 bytes of valid Unicode',
  });

const certificateRequest = z
  .object({
    username: name,
    namespace: name.optional(),
    days: z.number().int().min(1).max(3650).default(365),
  })
  .strict();
export type CertificateRequest = z.output<typeof certificateRequest>;

const plannedCertificate = z.object({ username: name.optional(), namespace: name.optional() });
export type PlannedCertificate = z.output<typeof plannedCertificate>;

export const startDashboard: StartFeature<DashboardHost> = (host) => {
  const certificates = lazy(() => import('./certificates.js'));
  host.operations.add('manage', 'certificates.check', plannedCertificate, async (plan, caller) =>
    (await certificates()).checkCertificate(host, plan, caller),
  );
  host.operations.add('manage', 'certificates.issue', certificateRequest, async (request, caller) =>
    (await certificates()).issueCertificate(host, request, caller),
  );
  return undefined;
};
