export { complianceChecks, runComplianceSuite } from './compliance/suite.ts';
export type { ComplianceOptions } from './compliance/trial.ts';
export type { ComplianceCheck, ComplianceResult, StoreSource } from './compliance/suite.ts';
