export { complianceChecks, runComplianceSuite } from './compliance/suite.ts';
export type {
  ComplianceCheck,
  ComplianceOptions,
  ComplianceResult,
  StoreSource,
} from './compliance/suite.ts';
